"""Keeps users' text from acting on a terminal or forging a log line."""

import re
from itertools import starmap

_ESCAPE = re.compile(r"\\x([0-9a-fA-F]{2})")
#: Persian and joined emoji are spelt with these. Beside ASCII they could only hide something.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """Show control and direction characters, line ends among them, as escapes."""
    if text.isprintable():
        return text
    return "".join(
        character if _is_visible(text, index) else character.encode("unicode_escape").decode()
        for index, character in enumerate(text)
    )


def spell_bytes(data: bytes) -> str:
    """Write bytes as text that `parse_bytes` reads back, with `\\xNN` for what cannot be seen."""
    text = data.decode(errors="surrogateescape")

    def spell(index: int, character: str) -> str:
        is_edge_space = character == " " and index in (0, len(text) - 1)
        if _is_visible(text, index) and not is_edge_space and not _ESCAPE.match(text, index):
            return character
        return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))

    return "".join(starmap(spell, enumerate(text)))


def parse_bytes(text: str) -> bytes:
    """Read `\\xNN` as one byte, and everything else, any other backslash too, as its UTF-8."""
    return b"".join(
        bytes.fromhex(piece) if index % 2 else piece.encode(errors="surrogateescape")
        for index, piece in enumerate(_ESCAPE.split(text))
    )


def _is_visible(text: str, index: int) -> bool:
    if text[index] not in _JOINERS:
        return text[index].isprintable()
    neighbours = text[max(index - 1, 0) : index] + text[index + 1 : index + 2]
    return len(neighbours) == 2 and neighbours.isprintable() and min(neighbours) > "\x7f"
