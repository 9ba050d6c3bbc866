import pytest

from ledger.wallet.amounts import parse_amount
from ledger.wallet.errors import WalletError


@pytest.mark.parametrize(
    ("typed", "amount"),
    [("25", 25), (" 25\n", 25), ("+25", 25), ("1_000", 1000), ("12_345_678", 12_345_678)],
)
def test_whole_amounts(typed, amount):
    assert parse_amount(typed) == amount


@pytest.mark.parametrize(
    ("problem", "examples"),
    [
        ("negative", ["-5", "\N{MINUS SIGN}5", "-0.5"]),
        ("fractional", ["1.5", "1,5", "0.001", ".5", "25.0", "1/2", "1,000.50"]),
        ("ambiguous", ["1,000", "1.000", "1 000", "1'000", "1,000,000", "1_00", "_1", "10__000"]),
        ("zero", ["0", "000"]),
        ("not a whole number", ["", "ten", "1e3", "0x10", "5k", "$5", "\N{SUPERSCRIPT TWO}"]),
        ("over the limit", [str(2**128)]),
        ("too long", ["9" * 5000]),
    ],
)
def test_other_amounts_are_refused_by_name(problem, examples):
    for typed in examples:
        with pytest.raises(WalletError, match=problem):
            parse_amount(typed)
