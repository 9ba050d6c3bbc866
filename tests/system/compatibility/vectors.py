"""Everything that is hashed or signed, computed from fixed inputs."""

from hashlib import sha256, sha512
from itertools import count

import msgspec
from nacl.signing import SigningKey

from app.abci import conventions
from consensus.agreement.binary_agreement import round_coin_name
from consensus.agreement.iteration import leader_coin_name
from consensus.chain.batch import Batch
from consensus.chain.decision import Decision, commit_statement
from consensus.chain.header import Header
from consensus.chain.lineage import EpochProof, follow
from consensus.chain.manifest import Manifest, genesis_manifest
from consensus.chain.terms import Charter, draft_terms
from consensus.epochs import messages as changes
from consensus.epochs.deals import coin_keys, make_deal
from consensus.validators import coin
from consensus.validators.committee import Committee, Identity, Signature
from consensus.validators.crypto import Ed25519Crypto
from consensus.validators.thresholds import Thresholds
from ledger import DeleteKey, SetKey, Transfer, sign_tx
from ledger.formats.epochs import encode_proof
from ledger.formats.payload import pack_txs
from ledger.formats.results import result_digest
from ledger.primitives.address import address_of
from ledger.primitives.list_tree import list_proof, list_root
from ledger.wallet.phrase import key_from_phrase
from storage.state.authenticated import AuthenticatedState


def digest(number):
    return sha256(b"%d" % number).digest()


def _deal(thresholds):
    numbers = count()
    return coin.deal(thresholds, lambda _: sha512(b"%d" % next(numbers)).digest())


THRESHOLDS = Thresholds(6, 2, 1)
COIN_KEYS, COIN_SECRETS = _deal(THRESHOLDS)
KEYS = [SigningKey(digest(index)) for index in range(THRESHOLDS.n)]
VERIFY_KEYS = tuple(bytes(key.verify_key) for key in KEYS)
COMMITTEE = Committee(digest(100), 1_000, THRESHOLDS, VERIFY_KEYS, COIN_KEYS, 100)
VALIDATORS = [
    Ed25519Crypto(COMMITTEE, Identity(index, bytes(key), COIN_SECRETS[index]))
    for index, key in enumerate(KEYS)
]


def of_the_chain():
    batch = Batch(1, 2, 3, digest(4), pack_txs([b"a=1", b"b=2"]))
    manifest = Manifest(5, digest(6), (batch.tip,), 7, (0, 1, 3), (2, 4))
    header = Header(5, manifest.hash, 7, COMMITTEE.validators_hash, *map(digest, (8, 9, 10)))
    yield "payload", batch.payload
    yield "batch", batch.tip.digest
    yield "manifest", manifest.hash
    yield "stored header", msgspec.msgpack.encode(header)
    yield "validators", COMMITTEE.validators_hash
    yield "acknowledgement", VALIDATORS[0].sign(batch.tip.statement)
    yield "header signature", VALIDATORS[0].sign(header.statement)
    for path in ("fast", "subset"):
        yield f"{path} commit", VALIDATORS[0].sign(commit_statement(path, 5, manifest.hash))
    yield "ABCI validator address", conventions.validator_address(VERIFY_KEYS[0])
    yield "ABCI validators", conventions.validators_hash(VERIFY_KEYS)


def of_the_coin():
    yield "coin key", COIN_KEYS[5]
    for name in (leader_coin_name(1, 2), *(round_coin_name(1, 2, each) for each in range(8))):
        shares = {index: VALIDATORS[index].make_share(name) for index in (0, 2, 5)}
        yield f"share of {name}", shares[2]
        yield f"coin {name}", VALIDATORS[0].combine_shares(name, shares)


def of_transactions():
    address = address_of(VERIFY_KEYS[1])
    yield "address", address.encode()
    yield "key of a phrase", bytes(key_from_phrase("abandon " * 23 + "art"))
    messages = [
        Transfer(to=address, amount=2**100),
        SetKey(key=b"\xfb\xff", value="é".encode()),
        DeleteKey(key=b"k"),
    ]
    for message, expires_ms in zip(messages, (None, 9, None), strict=True):
        tx = sign_tx(KEYS[0], message, chain_id="vectors", nonce=3, expires_ms=expires_ms)
        yield type(message).__name__, tx
    for covers_log in (False, True):
        leaf = result_digest(300, b"data", "lög", [("a", [("b", "c")])], covers_log=covers_log)
        yield f"result, covers_log={covers_log}", leaf


def of_merkle_trees(directory):
    for size in (0, 1, 16, 17, 300):
        yield f"list of {size}", list_root(b"".join(map(digest, range(size))))
    yield "list proof", list_proof(b"".join(map(digest, range(20))), 17)
    with AuthenticatedState(directory) as state:
        # The last size reaches the wide branches.
        for height, size in enumerate((0, 1, 2_000, 20_000), 1):
            state.update({b"key %d" % number: b"%d" % height for number in range(size)})
            yield f"state of {size}", state.seal(height)
            state.commit()
        for key in (b"key 7", b"absent"):
            yield f"hash of the proof of {key.decode()}", sha256(state.prove(key)).digest()


def of_epochs():
    """A change that removes the first validator, from its terms to the next committee."""
    terms = draft_terms(COMMITTEE, [each.card for each in COMMITTEE.members[1:]], expiry_ms=9_000)
    deals = tuple(make_deal(terms, dealer, digest(dealer))[0] for dealer in (0, 1))
    charter = Charter(terms, coin_keys(terms, deals), tuple(each.digest for each in deals))
    yield "terms", terms.digest
    yield "deal", deals[0].digest
    yield "change", charter.id
    for statement in (
        changes.approval_statement(terms.digest, deals[0].digest),
        changes.accusation_statement(terms.digest, deals[0].digest),
        changes.readiness_statement(charter.id),
    ):
        yield statement[0], VALIDATORS[0].sign(statement)
    yield "stored change", VALIDATORS[0].sign(changes.tip_of(charter).statement)
    tips = (*genesis_manifest(COMMITTEE).tips, changes.tip_of(charter))
    last = Manifest(5, digest(6), tips, 7, (0, 1, 3), (2, 4))
    commit = commit_statement("subset", 5, last.hash)
    signatures = tuple(Signature(seat, VALIDATORS[seat].sign(commit)) for seat in range(3))
    proof = EpochProof(Decision(last, "subset", signatures), charter)
    following = follow(COMMITTEE, proof)
    yield "hash of the proof", sha256(encode_proof(proof)).digest()
    yield "id of the next epoch", following.id
    yield "next validators", following.validators_hash


def compute(directory):
    groups = (
        of_the_chain(),
        of_the_coin(),
        of_transactions(),
        of_merkle_trees(directory),
        of_epochs(),
    )
    return {name: value.hex() for group in groups for name, value in group}
