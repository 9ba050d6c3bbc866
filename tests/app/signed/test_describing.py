"""A message as the API shows it to people."""

from app.signed.messages import describe_message
from ledger import Message


class Part(Message):
    tag: bytes


class Parcel(Message):
    parts: list[Part]
    labels: dict[bytes, tuple[int, bytes | None]]


def test_bytes_have_one_spelling_at_any_depth():
    parcel = Parcel(parts=[Part(tag=b"a\xff")], labels={b"\xfe": (1, b"b"), b"c": (2, None)})
    assert describe_message(parcel) == {
        "parts": [{"tag": r"a\xff"}],
        "labels": {r"\xfe": [1, "b"], "c": [2, None]},
    }
