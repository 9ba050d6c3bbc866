"""Phrases and keys, against the vectors published with BIP-39 and SLIP-0010."""

import pytest

from ledger.wallet.errors import WalletError
from ledger.wallet.phrase import derive_key, key_from_phrase, new_phrase, seed_from_phrase

ABOUT = "abandon " * 11 + "about"


@pytest.mark.parametrize(
    ("phrase", "seed"),
    [
        (
            ABOUT,
            "c55257c360c07c72029aebc1b53c05ed0362ada38ead3e3e9efa3708e5349553"
            "1f09a6987599d18264c1e1c92f2cf141630c7a3c4ab7c81b2f001698e7463b04",
        ),
        (
            "zoo " * 17 + "when",
            "0cd6e5d827bb62eb8fc1e262254223817fd068a74b5b449cc2f667c3f1f985a7"
            "6379b43348d952e2265b4cd129090758b3e3c2c49103b5051aac2eaeb890a528",
        ),
        (
            "abandon " * 23 + "art",
            "bda85446c68413707090a52022edd26a1c9462295029f2e60cd7c4f2bbd30971"
            "70af7a4d73245cafa9c3cca8d561a7c3de6f5d4a10be8ed2a5e608d68f92fcc8",
        ),
        (
            "zoo " * 23 + "vote",
            "dd48c104698c30cfe2b6142103248622fb7bb0ff692eebb00089b32d22484e16"
            "13912f0a5b694407be899ffd31ed3992c456cdf60f5d4564b8ba3f05a69890ad",
        ),
    ],
)
def test_bip39_vectors(phrase, seed):
    assert seed_from_phrase(phrase, "TREZOR").hex() == seed


@pytest.mark.parametrize(
    ("path", "private", "public"),
    [
        (
            (),
            "2b4be7f19ee27bbf30c667b642d5f4aa69fd169872f8fc3059c08ebae2eb19e7",
            "a4b2856bfec510abab89753fac1ac0e1112364e7d250545963f135f2a33188ed",
        ),
        (
            (0,),
            "68e0fe46dfb67e368c75379acec591dad19df3cde26e63b93a8e704f1dade7a3",
            "8c8a13df77a28f3445213a0f432fde644acaa215fc72dcdf300d5efaa85d350c",
        ),
        (
            (0, 1),
            "b1d0bad404bf35da785a64ca1ac54b2617211d2777696fbffaf208f746ae84f2",
            "1932a5270f335bed617d5b935c80aedb1a35bd9fc1e31acafd5372c30f5c1187",
        ),
        (
            (0, 1, 2),
            "92a5b23c0b8a99e37d07df3fb9966917f5d06e02ddbd909c7e184371463e9fc9",
            "ae98736566d30ed0e9d2f4486a64bc95740d89c7db33f52121f8ea8f76ff0fc1",
        ),
    ],
)
def test_slip10_ed25519_vector_1(path, private, public):
    key = derive_key(bytes(range(16)), path)
    assert (bytes(key).hex(), bytes(key.verify_key).hex()) == (private, public)


def test_the_documented_path_never_changes():
    assert key_from_phrase(ABOUT) == derive_key(seed_from_phrase(ABOUT), (1279543122, 0))


@pytest.mark.parametrize(
    "typed",
    [
        ABOUT.upper(),
        "  " + ABOUT.replace(" ", " \t ") + " \r\n\r\n",
        ABOUT.replace(" ", "\r\n"),
        ABOUT.replace(" ", "\N{NO-BREAK SPACE}"),
        ABOUT.replace(" ", ", ") + ".",
        f"\N{LEFT DOUBLE QUOTATION MARK}{ABOUT}\N{RIGHT DOUBLE QUOTATION MARK}",
        "\n".join(f"{number}. {word}" for number, word in enumerate(ABOUT.split(), start=1)),
    ],
)
def test_a_phrase_is_taken_as_people_paste_it(typed):
    assert key_from_phrase(typed) == key_from_phrase(ABOUT)


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("", "this one has 0"),
        ("abandon " * 11, "this one has 11"),
        ("abandon " * 11 + "abuot", "word 12"),
        ("about" + " abandon" * 11, "checksum"),
    ],
)
def test_a_wrong_phrase_is_refused_without_repeating_it(typed, cause):
    with pytest.raises(WalletError, match=cause) as raised:
        key_from_phrase(typed)
    assert "ab" not in str(raised.value)


def test_new_phrases_have_24_words_and_differ():
    first, second = new_phrase(), new_phrase()
    assert len(first.split()) == 24
    assert key_from_phrase(first) != key_from_phrase(second)
