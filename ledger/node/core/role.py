"""What differs between a validator and an observer, as the rest of the node sees it."""

from dataclasses import dataclass, field
from typing import Protocol

from consensus.chain.decision import CommittedBlock
from consensus.chain.header import Header
from ledger.executor.messages import Outcome
from ledger.models import NodeRole, NodeState, PeerStatus, PendingChange


@dataclass(frozen=True)
class RoleStatus:
    state: NodeState
    waiting_for: str
    peers: list[PeerStatus]
    slowed_origins: list[str] = field(default_factory=list)
    role: NodeRole = "validator"
    changes: list[PendingChange] = field(default_factory=list)
    lacks_coin_share: bool = False


class Role(Protocol):
    """Fills the archive with blocks and header certificates, and empties the mempool.

    It notifies the node's progress signal whenever the archive has grown.
    """

    @property
    def name(self) -> str | None: ...

    @property
    def index(self) -> int | None:
        """This node's seat, which is the origin of its batches, or None if it never had one."""

    @property
    def executable_height(self) -> int:
        """Every block up to here is on disk, with its batches."""

    @property
    def network_height(self) -> int:
        """A height that the network is known to have decided."""

    @property
    def executed_height(self) -> int:
        """The last height given to `executed`, in this run or an earlier one; -1 if none."""

    @property
    def halted(self) -> str | None:
        """Why this node's answers can no longer be trusted, if so."""

    @property
    def dispute(self) -> str | None:
        """Why this node's state may be wrong, if t_s+1 validators have signed another."""

    @property
    def refusal(self) -> str | None:
        """Why this node has no way to get a transaction committed, if so."""

    def count_results(self, block: CommittedBlock, outcome: Outcome) -> None:
        """Count each origin's failed transactions. Called once per block, before `executed`."""

    def executed(self, header: Header) -> None: ...

    def status(self) -> RoleStatus: ...

    async def run(self) -> None: ...
