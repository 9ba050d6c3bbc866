"""The one place that decodes the text files that people write, save again and send by mail.

A file may be UTF-8, UTF-16 or UTF-32, with any line ends. A legacy code page is refused, because
nothing in the file says which one it is.
"""

import codecs
from pathlib import Path

from ledger.errors import LedgerError

MAX_FILE_BYTES = 64 * 1024 * 1024
_PIECE_BYTES = 1024 * 1024

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_text(path: Path | str, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Return the file's text with no byte-order mark, and with `\\n` for every line end."""
    try:
        with Path(path).open("rb") as file:
            data = bytearray()
            while len(data) <= max_bytes and (piece := file.read(_PIECE_BYTES)):
                data += piece
    except OSError as error:
        raise LedgerError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > max_bytes:
        raise LedgerError(f"{path} is larger than the limit of {max_bytes >> 20} MiB")

    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise LedgerError(
            f"{path}: line {line} is not valid {encoding.upper()}; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Text holds no NUL, so one in the first character gives away UTF-16 without a mark.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
