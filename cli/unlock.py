"""Asks for passphrases and recovery phrases, which are never arguments."""

import select
import sys
import termios
from pathlib import Path

import click

from cli.options import FILE, STDIN, Target, input_path, read_secret
from cli.output import note
from ledger.errors import LedgerError, PassphraseNeededError
from ledger.util.textfile import read_text
from ledger.wallet.testnet import TREASURY
from ledger.wallet.wallet import Wallet

PASSPHRASE_VARIABLE = "LEDGER_PASSPHRASE"

passphrase_option = click.option(
    "--passphrase-file",
    type=FILE,
    help="The wallet's passphrase. [or env: LEDGER_PASSPHRASE, or a prompt]",
)


def open_wallet(target: Target, name: str, passphrase_file: Path | None) -> Wallet:
    key_file = target.keyring.find(name)
    if not key_file.encrypted:
        note(f"Signing as {name}, a test wallet with no passphrase.")
        return Wallet(key_file, None)
    return Wallet(key_file, read_passphrase(passphrase_file, f"Passphrase of {name}"))


def default_signer(target: Target) -> str:
    """A real key signs only when it is named."""
    if not target.keyring.has(TREASURY) or target.keyring.find(TREASURY).encrypted:
        raise LedgerError("this chain takes signed transactions: name a wallet with --from NAME")
    return TREASURY


def read_passphrase(path: Path | None, prompt: str, *, confirm: bool = False) -> str:
    passphrase = read_secret(path, PASSPHRASE_VARIABLE)
    if passphrase is not None:
        return passphrase
    if not (sys.stdin.isatty() or sys.stderr.isatty()):
        raise PassphraseNeededError(
            "a passphrase is needed, and there is no terminal to ask on: "
            "use --passphrase-file or LEDGER_PASSPHRASE"
        )
    return str(click.prompt(prompt, hide_input=True, confirmation_prompt=confirm, err=True))


def read_phrase(path: Path | None) -> str:
    if path is not None or not sys.stdin.isatty():
        return read_text(input_path(path or STDIN))
    # Several lines, since the first 12 words of 24 can be a valid phrase of another key.
    settings = termios.tcgetattr(sys.stdin)
    silent = [*settings[:3], settings[3] & ~termios.ECHO, *settings[4:]]
    try:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, silent)
        note("Type or paste the recovery phrase (it stays hidden), then an empty line:")
        lines: list[str] = []
        for line in sys.stdin:
            if not line.strip() and not _more_is_pasted():
                break
            lines.append(line)
        return "".join(lines)
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, settings)


def _more_is_pasted() -> bool:
    return bool(select.select([sys.stdin], [], [], 0.05)[0])
