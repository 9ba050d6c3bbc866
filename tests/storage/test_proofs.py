from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.primitives.list_tree import list_proof, list_root, verify_list_proof
from ledger.primitives.state_proof import EMPTY_ROOT, verify_state_proof
from storage.state.authenticated import AuthenticatedState
from tests.storage.support import commit_block, crowding_keys, repeatable, tx_hash

CROWD = crowding_keys("ab", 100)
CONTENTS = {key: b"value of " + key for key in [*CROWD[:80], b"a", b"b"]}
KEYS = [*CROWD[70:], b"a", b"b", b"c", b"d", b""]


@st.composite
def altered(draw, proof):
    """Bytes that differ from `proof`: a part of it replaced, dropped or added to."""
    start = draw(st.integers(0, len(proof)))
    end = draw(st.sampled_from([start, start + 1, start + 32, start + 64, len(proof)]))
    result = proof[:start] + draw(st.binary(max_size=64)) + proof[end:]
    return result + b"\0" if result == proof else result


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    with AuthenticatedState(tmp_path_factory.mktemp("state")) as opened:
        commit_block(opened, CONTENTS)
        yield opened


def test_a_state_proof_shows_the_truth_and_nothing_else(state):
    for key in KEYS:
        proof, truth = state.prove(key), CONTENTS.get(key)
        for claim in None, b"", b"value of " + key, b"value of a":
            assert verify_state_proof(state.root, key, claim, proof) == (claim == truth)
        assert not verify_state_proof(EMPTY_ROOT, key, truth, proof)


def test_no_proof_of_another_key_hides_a_key(state):
    proofs = {state.prove(key) for key in KEYS}
    for key in CONTENTS:
        assert not any(verify_state_proof(state.root, key, None, proof) for proof in proofs)


def test_no_part_of_a_proof_hides_its_key(state):
    proof = state.prove(CROWD[0])
    for end in range(len(proof)):
        assert not verify_state_proof(state.root, CROWD[0], None, proof[:end])


@repeatable
@given(st.sampled_from(KEYS), st.data())
def test_an_altered_state_proof_shows_nothing(state, key, data):
    proof = data.draw(altered(state.prove(key)) | st.binary())
    for claim in None, CONTENTS.get(key, b""):
        assert not verify_state_proof(state.root, key, claim, proof)


def leaves_of(count):
    return b"".join(map(tx_hash, range(count)))


def test_the_list_root_is_as_documented():
    leaves = leaves_of(17)
    groups = sha256(b"\x10" + leaves[:512]).digest() + sha256(b"\x10" + leaves[512:]).digest()
    top = sha256(b"\x10" + groups).digest()
    assert list_root(leaves) == sha256(b"\x11" + (17).to_bytes(8) + top).digest()
    assert list_root(b"") == sha256(b"\x11" + bytes(8)).digest()
    assert list_root(groups) != list_root(leaves)


@pytest.mark.parametrize("count", [1, 2, 15, 16, 17, 255, 256, 257])
def test_each_leaf_is_proved_at_its_own_place_only(count):
    leaves = leaves_of(count)
    root = list_root(leaves)
    for index in range(count):
        proof, leaf = list_proof(leaves, index), tx_hash(index)
        assert verify_list_proof(root, leaf, index, proof)
        assert not verify_list_proof(root, tx_hash("other"), index, proof)
        for wrong in index - 1, index + 1, index + 16, index + 2**70:
            assert not verify_list_proof(root, leaf, wrong, proof)


@repeatable
@given(st.integers(1, 300), st.data())
def test_an_altered_list_proof_shows_nothing(count, data):
    leaves, index = leaves_of(count), data.draw(st.integers(0, count - 1))
    proof = data.draw(altered(list_proof(leaves, index)) | st.binary())
    assert not verify_list_proof(list_root(leaves), tx_hash(index), index, proof)


def test_misuse_of_a_list_is_named():
    with pytest.raises(ValueError, match="33 bytes"):
        list_root(bytes(33))
    with pytest.raises(IndexError, match="no leaf 2"):
        list_proof(leaves_of(2), 2)
