"""Bracha's reliable broadcast with the t_s thresholds (the paper's section 4.1).

It delivers an honest sender's value despite t_s faults, and is consistent despite t_a.

- On the sender's first valid value, broadcast Echo. Do so even after delivering: others may need
  that Echo to deliver at all.
- On n-t_s Echoes or t_s+1 Readies of one value, broadcast Ready.
- On n-t_s Readies, deliver.

Echo and Ready carry only the hash. Whoever delivers a hash without its manifest says Need, and
those who echoed it, then or later, Supply it.
"""

from collections import Counter

from consensus.agreement.context import SlotContext
from consensus.chain.manifest import Manifest
from consensus.message import Key, Note, SlotMessage
from consensus.validators.committee import Digest, Index


class InstanceMessage(SlotMessage, frozen=True):
    """A message in the reliable broadcast or the binary agreement of the validator `instance`."""

    instance: Index

    @property
    def key(self) -> Key:
        return Key(type(self), 0, (self.instance,))


class Echo(InstanceMessage, frozen=True, tag=31):
    manifest_hash: Digest


class Ready(InstanceMessage, frozen=True, tag=32):
    manifest_hash: Digest


class Need(InstanceMessage, frozen=True, tag=33):
    manifest_hash: Digest


class Supply(InstanceMessage, frozen=True, tag=34):
    manifest: Manifest


class Echoed(InstanceMessage, Note, frozen=True, tag=35):
    """The manifest behind this validator's Echo."""

    manifest: Manifest


class ReliableBroadcast:
    def __init__(
        self, context: SlotContext, instance: int, manifests: dict[bytes, Manifest]
    ) -> None:
        """The slot's broadcasts share `manifests`, by hash, since they often carry the same one."""
        self._context = context
        self._instance = instance
        self._manifests = manifests
        self.delivered: bytes | None = None
        self._echoed: Manifest | None = None
        self._echoes: Counter[bytes] = Counter()
        self._readies: Counter[bytes] = Counter()
        self._needed: set[bytes] = set()

    def echo(self, manifest: Manifest) -> None:
        """Take the sender's value, which the caller has found valid."""
        context = self._context
        self._manifests[manifest.hash] = manifest
        if self._echoed is None:
            self._echoed = manifest
            context.note(Echoed(context.slot, self._instance, manifest))
            context.say(Echo(context.slot, self._instance, manifest.hash))
            self._supply()

    def receive(self, message: SlotMessage) -> None:
        thresholds = self._context.thresholds
        match message:
            case Echo(manifest_hash=value):
                self._echoes[value] += 1
                if self._echoes[value] >= thresholds.sync_quorum:
                    self._ready(value)
            case Ready(manifest_hash=value):
                self._readies[value] += 1
                if self._readies[value] >= thresholds.one_honest:
                    self._ready(value)
                if self._readies[value] >= thresholds.sync_quorum and self.delivered is None:
                    self._deliver(value)
            case Need(manifest_hash=value):
                self._needed.add(value)
                self._supply()
            case Supply(manifest=manifest):
                self._manifests[manifest.hash] = manifest

    def _ready(self, value: bytes) -> None:
        self._context.say(Ready(self._context.slot, self._instance, value))

    def _deliver(self, value: bytes) -> None:
        self.delivered = value
        if value not in self._manifests:
            self._context.say(Need(self._context.slot, self._instance, value))

    def _supply(self) -> None:
        if self._echoed and self._echoed.hash in self._needed:
            self._context.say(Supply(self._context.slot, self._instance, self._echoed))
