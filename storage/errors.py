"""What a store can raise. A `StoreError` is a failure of the machine, never of a transaction."""


class StoreError(Exception):
    """A store cannot be opened, read or written."""


class MissingStoreError(StoreError):
    """There is no store where one is expected."""


class DamagedStoreError(StoreError):
    """A store does not hold what was written to it."""

    def __init__(self, store: object, finding: str) -> None:
        super().__init__(store, finding)

    def __str__(self) -> str:
        return "the store at {} is damaged: {}".format(*self.args)


class StoreFullError(StoreError):
    """A write found no room, and left the store as it was."""


class ProcessIdTakenError(StoreError):
    """LMDB tells its readers apart by process id, and another PID namespace can repeat ours."""


class StoreVersionError(StoreError):
    """A store is of another kind, or in a format that this version cannot read."""


class InvalidSnapshotError(StoreError):
    """The chunks offered as a snapshot are not one."""
