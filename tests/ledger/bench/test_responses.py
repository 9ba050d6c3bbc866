import pytest

from ledger.bench.load.responses import Response, parse_response

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (b"HTTP/1.1 200 OK\r\ncontent-length:4\r\n\r\n\r\n\r\n", Response(200, b"\r\n\r\n", True)),
        (b"HTTP/1.1 429 X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n", (429, b"", False)),
        (
            CHUNKED + b"A;x=y\r\n\r\n0\r\n\r\nabc\r\n1\r\nd\r\n0\r\n\r\n",
            (200, b"\r\n0\r\n\r\nabcd", True),
        ),
        (CHUNKED + b"0\r\nTrailer: 1\r\n\r\n", (200, b"", True)),
    ],
)
def test_a_response_is_read_once_its_last_byte_has_come(sent, expected):
    assert [parse_response(sent[:end]) for end in range(len(sent))] == [None] * len(sent)
    assert parse_response(sent) == expected


@pytest.mark.parametrize(
    "sent", [b"SSH-2.0\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\n", CHUNKED + b"x\r\n"]
)
def test_anything_else_is_refused(sent):
    with pytest.raises(ValueError):
        parse_response(sent)
