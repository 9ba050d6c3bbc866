"""A transaction's result does not depend on the stack of whoever executes it."""

import decimal
import json
import resource
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from app.interface import MAX_TX_BYTES
from ledger import Application, LocalChain, answers


class Nesting(Application):
    """Returns how deeply Python's parser lets it nest, which takes many calls in C."""

    def execute(self, tx):
        levels = []
        try:
            json.loads("[0," * 4 * MAX_TX_BYTES, parse_int=levels.append)
        except RecursionError:
            return len(levels)


def deepest(calls_through_c=0):
    if calls_through_c:
        return next(map(deepest, [calls_through_c - 1]))
    with LocalChain(Nesting) as chain:
        return int(chain.submit(b"tx").data)


def test_the_room_to_nest_is_the_same_from_any_depth_thread_or_stack_limit(pytestconfig):
    with ThreadPoolExecutor(1) as pool:
        in_a_thread = pool.submit(deepest).result()
    with_a_small_stack = subprocess.check_output(
        [sys.executable, "-c", f"from {__name__} import deepest; print(deepest())"],
        cwd=pytestconfig.rootpath,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_STACK, (2**19, 2**19)),
    )
    assert deepest() == deepest(100) == in_a_thread == int(with_a_small_stack)


def test_every_call_has_one_thread_and_the_callers_decimal_context():
    class Mirrored(Application):
        def __init__(self):
            self.mirror = sqlite3.connect(":memory:")

        def check(self, tx):
            self.mirror.execute("select 1")

        def execute(self, tx):
            self.check(tx)
            return str(decimal.Decimal(1) / 3)

        @answers("/one")
        def one(self, data):
            return self.mirror.execute("select 1").fetchone()

        def close(self):
            self.mirror.close()
            super().close()

    with decimal.localcontext(prec=3), LocalChain(Mirrored) as chain:
        chain.restart()
        assert chain.submit(b"tx").data == b"0.333"
        assert chain.query("/one") == b"[1]"
