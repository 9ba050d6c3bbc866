"""Sends and receives messages for the subprotocols of one slot.

To *say* a message is to sign it, write it to the journal, send it to all, and queue it for this
validator itself. Saying a second message with the same key does nothing, so a rule may fire any
number of times. Of each peer's messages only the first with a given key is *heard* (passed to its
subprotocol), and none after an invalid one. That bounds memory and verification, and lets the rules
count distinct senders by counting messages.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol, cast

import msgspec

from consensus.agreement.journal import Journal
from consensus.chain.manifest import Manifest
from consensus.chain.staging import Action
from consensus.message import Key, MisbehaviourError, Note, SlotMessage, require
from consensus.runtime import Runtime, Signed
from consensus.validators.committee import Signature, Statement
from consensus.validators.quorum import is_quorum


class Subprotocol(Protocol):
    def restore(self, message: SlotMessage) -> None:
        """Restore state from a journal entry after a restart. All entries come before any input."""

    def wants(self, message: SlotMessage) -> bool:
        """Whether the message can still matter. This is asked before anything is verified."""

    def receive(self, sender: int, message: SlotMessage) -> None:
        """Handle a message. Its own signature, if it has one, has been verified."""


class _Signed(Protocol):
    """The shape of every message that has a statement to sign."""

    signature: bytes


class SlotContext:
    def __init__(
        self,
        runtime: Runtime,
        journal: Journal,
        parent: Manifest,
        assert_may_say: Callable[[Journal, SlotMessage], None] = lambda *_: None,
    ) -> None:
        self.runtime = runtime
        self.thresholds = runtime.thresholds
        self.parent = parent
        self.slot = parent.slot + 1
        self.own_messages: deque[SlotMessage] = deque()
        self._journal = journal
        self._assert_may_say = assert_may_say
        self._faulty: set[int] = set()
        self._heard: dict[tuple[int, Key], Statement | None] = {}
        self._signed: dict[tuple[int, str, int], Signed] = {}

    def has_said(self, kind: type[SlotMessage], *place: int, iteration: int = 0) -> bool:
        return Key(kind, iteration, place) in self._journal

    def say(self, message: SlotMessage) -> None:
        if message.key in self._journal:
            return
        assert self.runtime.may_vote or self.runtime.halted  # a halted replica sends nothing
        assert message.slot == self.slot
        self._assert_may_say(self._journal, message)
        if statement := message.statement:
            signature = self.runtime.crypto.sign(statement)
            message = msgspec.structs.replace(message, signature=signature)
        self._journal.record(message)
        self.runtime.broadcast(message)
        self.own_messages.append(message)

    def once_sent(self, action: Action) -> None:
        """Run the action once every message said so far has been written to the sockets."""
        self.runtime.step.once_sent.append(action)

    def note(self, note: Note) -> None:
        if note.key not in self._journal:
            self._journal.record(note)

    def deliver(self, part: Subprotocol, sender: int, message: SlotMessage) -> bool:
        """Pass a message to its subprotocol, and return whether it was new there."""
        try:
            is_wanted = sender not in self._faulty and part.wants(message)
            return is_wanted and self._hear(part, sender, message)
        except MisbehaviourError:
            self._faulty.add(sender)
            raise

    def require_signature(self, signer: int, statement: Statement, signature: bytes) -> None:
        require(self._verify(signer, statement, signature), f"a bad {statement[0]!s} signature")

    def require_quorum(
        self, statement: Statement, signatures: Sequence[Signature], size: int
    ) -> None:
        is_valid = is_quorum(self._verify, statement, signatures, size)
        require(is_valid, f"an invalid quorum of {statement[0]!s} signatures")

    def forget_iterations(self, is_obsolete: Callable[[int], bool]) -> None:
        """Drop what was said, heard and signed in old iterations of block agreement."""
        self._journal.forget(lambda message: is_obsolete(message.key.iteration))
        self._heard = {
            place: each
            for place, each in self._heard.items()
            if not is_obsolete(place[1].iteration)
        }
        self._signed = {
            place: each for place, each in self._signed.items() if not is_obsolete(place[2])
        }

    def _hear(self, part: Subprotocol, sender: int, message: SlotMessage) -> bool:
        place, statement = (sender, message.key), message.statement
        is_first = place not in self._heard
        if not is_first and self._heard[place] in (None, statement):
            return False
        # One conflicting repeat is verified too, for the evidence.
        self._heard[place] = statement if is_first else None
        if statement:
            self.require_signature(sender, statement, cast("_Signed", message).signature)
        if is_first:
            part.receive(sender, message)
        return is_first

    def _verify(self, signer: int, statement: Statement, signature: bytes) -> bool:
        """Verify a signature, direct or quoted, and keep evidence if its signer equivocated."""
        if not self.runtime.crypto.verify(signer, statement, signature):
            return False
        kind, _, iteration = cast("tuple[str, int, int]", statement[:3])
        first = self._signed.setdefault((signer, kind, iteration), (statement, signature))
        if first[0] != statement:
            self.runtime.accuse(signer, self.slot, first, (statement, signature))
        return True
