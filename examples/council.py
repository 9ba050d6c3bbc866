"""A chain whose validators vote each other in and out: ledger testnet --app council.py:Council

A validator votes with its own signing key. It has one vote open at a time, and a motion passes
once more than half of the validators stand behind it. One key is one vote: there is no stake.

    python council.py .testnet/node0 admit erin.card.json
    python council.py .testnet/node0 expel node3
"""

import json
import sys
import tomllib
from hashlib import sha256
from pathlib import Path

from nacl.signing import SigningKey

from ledger import (
    ChoosesValidators,
    Client,
    Message,
    Refused,
    SignedApplication,
    address_of,
    handles,
    sign_tx,
)


class Admit(Message):
    card: str


class Expel(Message):
    name: str


class Council(ChoosesValidators, SignedApplication):
    @handles(Admit)
    def admit(self, sender: str, motion: Admit) -> None:
        name = self.validators.name_on(motion.card)
        if self._passes(sender, f"admit {sha256(motion.card.encode()).hexdigest()}"):
            self.validators.add(motion.card)
            self.emit("admitted", name=name)

    @handles(Expel)
    def expel(self, sender: str, motion: Expel) -> None:
        if motion.name not in self.validators:
            raise Refused("there is no such validator")
        if self._passes(sender, f"expel {motion.name}"):
            self.state.delete(f"vote/{self.validators[motion.name]}")
            self.validators.remove(motion.name)
            self.emit("expelled", name=motion.name)

    def _passes(self, sender: str, motion: str) -> bool:
        if sender not in self.validators.values():
            raise Refused("only a validator can vote")
        self.state.set(f"vote/{sender}", motion)
        votes = [key for key, value in self.state.scan("vote/") if value == motion.encode()]
        if 2 * len(votes) <= len(self.validators):
            return False
        for key in votes:
            self.state.delete(key)
        return True


def vote(home: Path, motion: Message) -> None:
    """Sign with the key in a validator's home, and send the vote to its node."""
    keys = json.loads((home / "keys" / "validator.json").read_text())
    key = SigningKey(bytes.fromhex(keys["signing_seed"]))
    api = tomllib.loads((home / "config.toml").read_text()).get("api", {})
    with Client(f"http://{api.get('listen', '127.0.0.1:26657')}") as client:
        nonce = int(client.query("/nonce", address_of(bytes(key.verify_key))).value or 0)
        client.submit(sign_tx(key, motion, chain_id=client.chain().id, nonce=nonce))


if __name__ == "__main__":
    match sys.argv[1:]:
        case [home, "admit", card]:
            vote(Path(home), Admit(card=Path(card).read_text()))
        case [home, "expel", name]:
            vote(Path(home), Expel(name=name))
        case _:
            sys.exit(__doc__)
