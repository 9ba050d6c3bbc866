"""What a client remembers of the chain that its nodes serve."""

from dataclasses import dataclass

from ledger.client.errors import VerificationError
from ledger.client.transport import NodeFaultError


@dataclass
class SeenNode:
    genesis_hash: str | None = None
    #: A height that the node is known to have executed.
    height: int = 0


class SeenChain:
    """Each answer names its chain by the hash of the genesis, in hex.

    A client without a genesis starts afresh when a node that served its chain serves another, as
    after `ledger dev --reset`. Any other node on another chain is passed over.
    """

    def __init__(self, pinned_hash: str | None) -> None:
        self.genesis_hash = pinned_hash
        #: The highest that any answer has shown.
        self.height = 0
        self._is_pinned = pinned_hash is not None

    def observe(self, node: SeenNode, genesis_hash: str | None) -> None:
        if genesis_hash is None:  # a release before 0.3, or an answer of a proxy's own
            return
        before = node.genesis_hash
        if before != genesis_hash:
            node.genesis_hash, node.height = genesis_hash, 0
        ours = self.genesis_hash = self.genesis_hash or genesis_hash
        if ours == genesis_hash:
            return
        problem = f"it is on another chain: its genesis is {genesis_hash[:12]}, not {ours[:12]}"
        if self._is_pinned:
            raise VerificationError(problem)
        if before != ours:
            raise NodeFaultError(problem)
        self.genesis_hash, self.height = genesis_hash, 0

    def saw(self, node: SeenNode, height: int) -> None:
        node.height = max(node.height, height)
        self.height = max(self.height, height)
