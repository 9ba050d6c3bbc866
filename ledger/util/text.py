"""Keeps users' text from acting on a terminal or forging a log line."""


def printable(text: str) -> str:
    """Show control and direction characters, line ends among them, as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
