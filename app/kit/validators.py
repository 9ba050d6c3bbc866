"""Lets an application say who validates its chain. The nodes then make the change by themselves."""

import json
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path

from app.interface import ChainInfo
from app.kit.application import Application
from app.kit.limits import MAX_CHOSEN_VALIDATORS
from app.kit.state import UndoableState
from app.kit.values import canonical_json
from ledger.primitives.address import address_of
from ledger.primitives.card import CardError, read_card
from ledger.primitives.codes import Code, Refused

_KEY = b"validators/chosen"

_Entries = dict[str, tuple[str, str | None]]  # by name: the key in hex, and the card
_parse = lru_cache(maxsize=1)(json.loads)


class ValidatorSet(Mapping[str, str]):
    """Each validator's name, and the address of its key. It is kept in the state."""

    def __init__(self, state: UndoableState, chain: ChainInfo) -> None:
        self._state = state
        self._chain = chain
        state.reserve(_KEY)

    def __getitem__(self, name: str) -> str:
        return address_of(bytes.fromhex(self._entries()[name][0]))

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._entries()))

    def __len__(self) -> int:
        return len(self._entries())

    def name_on(self, card: str) -> str:
        """Check a card as `add` does, and return the name on it."""
        return self._newcomer(card)[0]

    def add(self, card: str) -> None:
        """Take the text of a NAME.card.json, or raise `Refused`."""
        name, key = self._newcomer(card)
        self._store(self._entries() | {name: (key, card)})

    def remove(self, name: str) -> None:
        entries = self._entries()
        if entries.pop(name, None) is None:
            raise Refused(f"{name!a} is not a validator")
        if not entries:
            raise Refused("a chain needs at least one validator")
        self._store(entries)

    def cards(self) -> dict[bytes, str | None]:
        return {bytes.fromhex(key): card for _, (key, card) in sorted(self._entries().items())}

    def _newcomer(self, card: str) -> tuple[str, str]:
        try:
            name, verify_key = read_card(card)
        except CardError as error:
            raise Refused(str(error)) from None
        entries = self._entries()
        for other, (key, _) in entries.items():
            if other == name or key == verify_key.hex():
                raise Refused(f"the validator {other!a} has that name or key")
        if len(entries) == MAX_CHOSEN_VALIDATORS:
            log = f"a chain has at most {MAX_CHOSEN_VALIDATORS} validators"
            raise Refused(log, Code.OVER_LIMIT)
        return name, verify_key.hex()

    def _entries(self) -> _Entries:
        chain, stored = self._chain, _parse(self._state.get(_KEY) or b"null")
        # A chain that was founded on another's state begins with its own founders.
        if stored and stored["chain_id"] == chain.chain_id:
            return dict(stored["validators"])
        founders = zip(chain.validator_names, chain.validators, strict=True)
        return {name: (key.hex(), None) for name, key in founders}

    def _store(self, entries: _Entries) -> None:
        stored = {"chain_id": self._chain.chain_id, "validators": entries}
        self._state.set_reserved(_KEY, canonical_json(stored))


class ChoosesValidators(Application):
    """Add this base class, and change `self.validators` as you would the state."""

    validators: ValidatorSet

    def open(self, directory: Path, chain: ChainInfo) -> None:
        super().open(directory, chain)
        self.validators = ValidatorSet(self._invoker.changes, chain)

    def chosen_validators(self) -> dict[bytes, str | None]:
        return self.validators.cards()
