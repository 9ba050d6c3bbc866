"""A shared counter: ledger testnet --app counter.py:Counter"""

from ledger import Application, Refused


class Counter(Application):
    """A transaction is the next number: `1`, then `2`... The query `/count` reads the last."""

    def execute(self, tx: bytes) -> None:
        count = self.state.get_int("count") + 1
        if tx != b"%d" % count:
            raise Refused(f"the next number is {count}")
        self.state.set_int("count", count)
        self.emit("counted", number=count)
