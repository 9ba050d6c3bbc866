import json
import secrets
import shutil
from itertools import combinations

import pytest
from nacl.bindings import crypto_core_ed25519_add, crypto_core_ed25519_sub
from nacl.public import PublicKey, SealedBox

from consensus.validators import coin, feldman
from consensus.validators.curve import GROUP_ORDER
from ledger.ceremony.papers import Approval, Deal
from ledger.ceremony.rules import Founder
from ledger.formats.certificates import generate_certificate
from ledger.home.cards import Card
from tests.support.operators import (
    ADDRESSES,
    NAMES,
    Operator,
    everyone,
    fails,
    found,
    introduce,
    propose,
    succeeds,
)

ORDER_TWO_POINT = (2**255 - 20).to_bytes(32, "little")


@pytest.fixture(scope="module")
def dealt_once(tmp_path_factory):
    root = tmp_path_factory.mktemp("dealt")
    operators = introduce(root)
    propose(operators)
    everyone(operators, "deal")
    return root


@pytest.fixture
def dealt(dealt_once, tmp_path):
    """Four operators who hold each other's deals."""
    shutil.copytree(dealt_once, tmp_path, dirs_exist_ok=True)
    return [Operator(tmp_path, name) for name in NAMES]


def edit(path, change):
    fields = json.loads(path.read_text())
    change(fields)
    path.write_text(json.dumps(fields))


def deal_of(operator):
    return Deal.load(operator.folder / f"{operator.name}.deal.json")


def test_everyone_gets_one_genesis_and_any_two_toss_the_same_coin(dealt):
    everyone(dealt, "sign")
    everyone(dealt, "finish")

    assert len({operator.home.genesis_path.read_bytes() for operator in dealt}) == 1
    genesis = dealt[0].home.load_genesis()
    assert (genesis.chain_id, genesis.t_s, genesis.t_a) == ("example-1", 1, 1)
    assert tuple(validator.address for validator in genesis.validators) == ADDRESSES
    assert genesis.hash.hex() in succeeds("genesis", "show", dealt[0].home.genesis_path)
    shares = {}
    for operator, validator in zip(dealt, genesis.validators, strict=True):
        identity = operator.home.load_identity(genesis)
        shares[identity.index] = coin.make_share(identity.coin_secret, validator.coin_key, b"x")
        assert coin.is_valid_share(validator.coin_key, b"x", shares[identity.index])
    coins = {coin.combine(dict(pair)) for pair in combinations(shares.items(), 2)}
    assert len(coins) == 1
    assert coins.isdisjoint(coin.combine({index: share}) for index, share in shares.items())


def test_one_operator_can_found_a_chain_alone(tmp_path):
    (alone,) = operators = introduce(tmp_path, ADDRESSES[:1])
    found(operators)
    assert alone.home.load_identity(alone.home.load_genesis()).index == 0


def test_no_secret_is_in_an_exchanged_file(dealt):
    everyone(dealt, "sign")
    everyone(dealt, "finish")
    exchanged = "".join(path.read_text() for path in dealt[0].folder.glob("*.json"))
    for operator in dealt:
        keys = operator.home.load_keys()
        founder = Founder(operator.draft, keys)
        shares = [founder.outcome([deal_of(dealer)]).coin_secret for dealer in dealt]
        for secret in (keys.signing_seed, keys.seal_secret, feldman.add_shares(shares), *shares):
            assert secret.hex() not in exchanged
        assert operator.home.tls_key_path.read_text().splitlines()[1] not in exchanged


def test_every_missing_or_unreadable_deal_names_its_author(dealt):
    alice = dealt[0]
    (alice.folder / "bob.deal.json").unlink()
    (alice.folder / "dave.deal.json").write_text('{"format": "ledg')
    error = alice.step("sign", fails)
    assert "the deal of bob is missing" in error
    assert "the deal of dave is bad" in error
    assert "carol" not in error
    assert not (alice.folder / "alice.approval.json").exists()


def with_share_for_alice(deal, alice, share):
    sealed = SealedBox(PublicKey(alice.home.load_keys().seal_key)).encrypt(share)
    return {"sealed_shares": (sealed, *deal.sealed_shares[1:])}


def same_share_unreduced(deal, alice):
    share = Founder(alice.draft, alice.home.load_keys()).outcome([deal]).coin_secret
    unreduced = int.from_bytes(share, "little") + GROUP_ORDER
    return with_share_for_alice(deal, alice, unreduced.to_bytes(32, "little"))


def copied_from_alice(_deal, alice):
    return {
        name: getattr(deal_of(alice), name) for name in ("commitments", "proof", "sealed_shares")
    }


def cancelling_alice(deal, alice):
    rogue = crypto_core_ed25519_sub(deal.commitments[0], deal_of(alice).commitments[0])
    return {"commitments": (rogue, deal.commitments[1])}


@pytest.mark.parametrize(
    ("cheat", "reason"),
    [
        (lambda deal, alice: with_share_for_alice(deal, alice, b"\1" * 32), "does not match"),
        (lambda deal, alice: with_share_for_alice(deal, alice, bytes(32)), "does not match"),
        (same_share_unreduced, "does not match"),
        (lambda deal, _: {"sealed_shares": deal.sealed_shares[::-1]}, "cannot be opened"),
        (lambda deal, _: {"sealed_shares": deal.sealed_shares[:3]}, "3 shares, not 4"),
        (lambda deal, _: {"commitments": deal.commitments * 2}, "4 commitments, not 2"),
        (lambda deal, _: {"commitments": ()}, "0 commitments, not 2"),
        (lambda deal, _: {"proof": bytes(64)}, "does not prove"),
        (copied_from_alice, "does not prove"),
        (cancelling_alice, "does not prove"),
        (lambda deal, _: {"draft_hash": bytes(32)}, "for another draft"),
        (lambda deal, _: {"author": "carol"}, "it is by carol"),
    ],
)
def test_a_signed_but_bad_deal_names_its_author(dealt, cheat, reason):
    alice, bob, *_ = dealt
    bob.resign(Deal, **cheat(deal_of(bob), alice))
    bob.mail("bob.deal.json", dealt)
    error = alice.step("sign", fails)
    assert "the deal of bob is bad" in error
    assert reason in error


@pytest.mark.parametrize("position", [0, 1])
def test_a_commitment_outside_the_prime_order_group_is_refused(dealt, position):
    alice, bob, *_ = dealt
    mixed = crypto_core_ed25519_add(deal_of(bob).commitments[position], ORDER_TWO_POINT)
    for point in (mixed, ORDER_TWO_POINT, (1).to_bytes(32, "little")):
        path = alice.folder / "bob.deal.json"
        edit(path, lambda deal, point=point: deal["commitments"].__setitem__(position, point.hex()))
        error = alice.step("sign", fails)
        assert "the deal of bob is bad" in error
        assert "prime-order group" in error


def test_a_deal_changed_on_the_way_is_refused(dealt):
    alice = dealt[0]
    edit(alice.folder / "bob.deal.json", lambda deal: deal["sealed_shares"].reverse())
    assert "signature is not bob's" in alice.step("sign", fails)


def deal_again(operator):
    deal = Founder(operator.draft, operator.home.load_keys()).deal()
    return deal.to_json()


def test_a_dealer_of_two_deals_is_named_and_nobody_is_founded(dealt):
    alice, bob, carol, _ = dealt
    (carol.folder / "bob.deal.json").write_text(deal_again(bob))
    everyone(dealt, "sign")
    for operator in dealt:
        assert "bob has dealt twice" in operator.step("finish", fails)
        assert not operator.home.genesis_path.exists()

    alice.mail("bob.deal.json", [carol])
    assert "you have approved other deals" in carol.step("sign", fails)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"genesis_hash": bytes(32)}, "another genesis"),
        ({"draft_hash": bytes(32)}, "another draft"),
        ({"deals": ()}, "0 deals, not 4"),
        ({"deals": [{"digest": bytes(32), "signature": bytes(64)}] * 4}, "alice never signed"),
    ],
)
def test_a_bad_approval_names_its_author(dealt, changes, reason):
    alice, *_, dave = dealt
    everyone(dealt, "sign")
    dave.resign(Approval, **changes)
    dave.mail("dave.approval.json", dealt)
    error = alice.step("finish", fails)
    assert "the approval of dave is bad" in error
    assert reason in error


@pytest.mark.parametrize("name", NAMES)
def test_founding_needs_every_signature(dealt, name):
    alice = dealt[0]
    everyone(dealt, "sign")
    path = alice.folder / f"{name}.approval.json"
    edit(path, lambda approval: approval.update(signature="00" * 64))
    assert f"signature is not {name}'s" in alice.step("finish", fails)
    path.unlink()
    assert f"the approval of {name} is missing" in alice.step("finish", fails)
    assert not alice.home.genesis_path.exists()
    assert not alice.home.chain_dir.exists()


def test_the_same_homes_can_start_again_without_a_cheat(dealt):
    everyone(dealt, "sign")
    honest = dealt[:3]
    for operator in honest:
        for path in operator.folder.glob("*.json"):
            if ".card." not in path.name or path.name == "dave.card.json":
                path.unlink()
    found(honest)
    assert {operator.home.load_genesis().thresholds.n for operator in honest} == {3}


def test_a_repeated_step_gives_the_same_file(dealt):
    alice = dealt[0]
    for step, file in (("deal", "alice.deal.json"), ("sign", "alice.approval.json")):
        alice.step(step)
        first = (alice.folder / file).read_bytes()
        (alice.folder / file).unlink()
        alice.step(step)
        assert (alice.folder / file).read_bytes() == first


def test_finishing_again_never_hands_out_a_second_empty_store(dealt):
    alice = dealt[0]
    everyone(dealt, "sign")
    alice.step("finish")
    shutil.rmtree(alice.home.data_dir)
    alice.step("finish")
    alice.home.genesis_path.unlink()
    assert "founded before" in alice.step("finish", fails)
    assert not alice.home.chain_dir.exists()


def test_a_founded_home_joins_no_second_ceremony(dealt):
    everyone(dealt, "sign")
    dealt[0].step("finish")
    assert "already belongs to a chain" in dealt[0].step("deal", fails)


def test_files_saved_again_on_windows_give_the_same_genesis(dealt):
    bob = dealt[1]
    everyone(dealt, "sign")
    for path in bob.folder.glob("*.json"):
        text = json.dumps(json.loads(path.read_text()), indent=8, sort_keys=True)
        path.write_text(text, encoding="utf-16", newline="\r\n")
    bob.step("deal")
    everyone(dealt, "finish")
    assert bob.home.genesis_path.read_bytes() == dealt[0].home.genesis_path.read_bytes()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda draft: draft["cards"][1].update(address="evil.invalid:1"), "card of bob is bad"),
        (lambda draft: draft["cards"].append(draft["cards"][1]), "bob and bob have the same name"),
        (lambda draft: draft.update(t_a=0, cards=draft["cards"][1:]), "your card is not in"),
        (lambda draft: draft.update(t_s=2), "Legal choices"),
        (lambda draft: draft.update(time_ms=draft["time_ms"] + 10**9), "a clock is wrong"),
        (lambda draft: draft.update(app_state={"balances": {"me": 1}}), "cannot start this chain"),
    ],
)
def test_nobody_deals_for_a_bad_draft(dealt, change, reason):
    edit(dealt[0].folder / "draft.json", change)
    assert reason in dealt[0].step("deal", fails)


@pytest.mark.parametrize("field", ["tls_certificate", "seal_key"])
def test_a_signed_card_that_would_harm_others_is_refused(dealt, field):
    alice, bob, *_ = dealt
    posing_as_alice = generate_certificate(alice.home.load_keys().verify_key)[1]
    path = alice.folder / "bob.card.json"
    fields = {name: value for name, value in Card.load(path) if name != "signature"}
    fields[field] = {"tls_certificate": posing_as_alice, "seal_key": bytes(32)}[field]
    path.write_text(Card.signed(bob.home.load_keys(), **fields).to_json())
    (alice.folder / "draft.json").unlink()
    assert "the card of bob is bad" in alice.run("genesis", "draft", "--chain-id=x", expect=fails)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--name", "Al Ice", "--address", "a.invalid:1"], "must be 1 to 32 of a-z"),
        (["--name", "../x", "--address", "a.invalid:1"], "must be 1 to 32 of a-z"),
        (["--name", "a", "--address", "0.0.0.0:1"], "nobody can connect"),
        (["--name", "a", "--address", "2001:db8::1:26656"], "[2001:db8::1]:26656"),
        (["--name", "a", "--address", "a.invalid:1", "--app", "acounts"], "unknown application"),
        (["--name", "a", "--address", "a.invalid:1", "--app", "json:App"], "has no class App"),
        (["--name", "a", "--address", "a.invalid:1", "--api-listen", "80"], "is not HOST:PORT"),
        (["--name", "a"], "give --name and --address"),
    ],
)
def test_a_refused_init_makes_nothing(tmp_path, options, reason):
    operator = Operator(tmp_path, "operator")
    assert reason in operator.run("init", "--home", "node", *options, expect=fails)
    assert list(operator.folder.iterdir()) == []


def test_init_never_overwrites_keys(dealt):
    alice = dealt[0]
    before = alice.home.load_keys()
    options = ("--home", "node", "--name", "other", "--address", "a.invalid:1")
    assert "never overwritten" in alice.run("init", *options, expect=fails)
    assert alice.home.load_keys() == before


def test_an_observer_gets_the_genesis_and_no_keys(home, tmp_path):
    observer = Operator(tmp_path, "observer")
    options = ("init", "--home", "node", "--app", "kvstore", "--genesis", home.genesis_path)
    assert "must be a URL" in observer.run(*options, "--upstream", "a.invalid:1", expect=fails)
    observer.run(*options, "--upstream", "http://a.invalid:1/", "--upstream", "https://[::1]:2")
    upstreams = observer.home.load_config().observer.upstreams
    assert upstreams == ["http://a.invalid:1", "https://[::1]:2"]
    assert observer.home.load_genesis().hash == home.load_genesis().hash
    assert not observer.home.keys_dir.exists()


def test_an_observer_with_another_application_is_refused(home, tmp_path):
    observer = Operator(tmp_path, "observer")
    options = ("--home", "node", "--genesis", home.genesis_path, "--upstream", "http://a.invalid:1")
    error = observer.run("init", *options, expect=fails)
    assert "application is 'kvstore', but accounts is 'accounts'" in error
    assert not observer.home.path.exists()


def test_founders_must_have_one_application(tmp_path):
    apps = ("kvstore", "accounts")
    alice, bob = both = introduce(tmp_path, ADDRESSES[:2], lambda index: ("--app", apps[index]))
    error = alice.run("genesis", "draft", "--chain-id=x", expect=fails)
    assert "alice has 'kvstore', bob has 'accounts'" in error

    propose(both, "--app", "kvstore")
    assert "application is 'kvstore'" in bob.step("deal", fails)
    bob.home.config_path.write_text(bob.home.config_path.read_text().replace("accounts", "kvstore"))
    for step in ("deal", "sign", "finish"):
        everyone(both, step)
    assert bob.home.load_genesis().app == "kvstore"


def test_an_application_keeps_its_name_in_another_file_and_with_other_code(tmp_path):
    sources = ("class Shop(Application):", "class Store(Application):\n    name = 'shop'")
    for index, source in enumerate(sources):
        text = f"from ledger import Application\n{source}\n    def execute(self, tx): pass\n"
        (tmp_path / f"named{index}.py").write_text(text)
    apps = (f"{tmp_path}/named0.py:Shop", f"{tmp_path}/named1.py:Store")
    both = introduce(tmp_path, ADDRESSES[:2], lambda index: ("--app", apps[index]))
    found(both)
    assert both[1].home.load_genesis().app == "shop"


@pytest.mark.parametrize(("n", "degree"), [(1, 0), (6, 2), (16, 7)])
def test_the_sum_of_sharings_is_a_sharing(n, degree):
    sharings = [
        feldman.share_new_secret(n, degree, b"context", secrets.token_bytes) for _ in range(3)
    ]
    commitments = feldman.add_commitments(sharing.commitments for sharing in sharings)
    for index in range(n):
        share = feldman.add_shares(sharing.shares[index] for sharing in sharings)
        assert feldman.is_share_of(commitments, index, share)
        assert not feldman.is_share_of(commitments, index, sharings[0].shares[index])
    first = sharings[0]
    assert feldman.proves_knowledge(first.commitments, first.proof, b"context")
    assert not feldman.proves_knowledge(first.commitments, first.proof, b"another")
