"""Where wallets are looked for: in one named directory, or else the user's own and a testnet's.

New wallets never go into a testnet's directory unasked, because people delete those freely.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ledger.primitives.address import ADDRESS_PREFIX, AddressError, parse_address
from ledger.wallet.errors import WalletError
from ledger.wallet.keyfile import KeyFile, is_name, key_path, unused_key_path
from ledger.wallet.testnet import LocalTestnet, user_directory


@dataclass(frozen=True)
class Keyring:
    directories: tuple[Path, ...]

    @classmethod
    def at(cls, directory: Path | str | None, testnet: LocalTestnet | None) -> Self:
        if directory is not None:
            return cls((Path(directory).expanduser(),))
        own = user_directory() / "wallets"
        return cls((own, testnet.wallets) if testnet else (own,))

    def paths(self) -> list[Path]:
        return [
            path
            for directory in self.directories
            for path in sorted(directory.glob("*.json"))
            if is_name(path.stem)
        ]

    def has(self, name: str) -> bool:
        return any(path.stem == name for path in self.paths())

    def find(self, name: str) -> KeyFile:
        candidates = [key_path(directory, name) for directory in self.directories]
        found = [path for path in candidates if path.exists()]
        if len(found) > 1:
            raise WalletError(
                f"both {found[0]} and {found[1]} are named {name}: choose with --wallets"
            )
        if not found:
            places = " or ".join(map(str, self.directories))
            names = ", ".join(path.stem for path in self.paths())
            hint = f"There are: {names}" if names else "Make one, or point --wallets at its folder"
            raise WalletError(f"there is no wallet {name} in {places}. {hint}")
        return KeyFile.read(found[0])

    def address(self, name_or_address: str) -> str:
        text = name_or_address.strip()
        if is_name(text) and (self.has(text) or not text.lower().startswith(ADDRESS_PREFIX)):
            return self.find(text).address
        try:
            return parse_address(text)
        except AddressError as error:
            raise WalletError(str(error)) from None

    def directory_for_new(self, name: str) -> Path:
        for directory in self.directories:
            unused_key_path(directory, name)
        return self.directories[0]
