import asyncio
import errno
import gzip
import json
import logging
import sys

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.errors import ApplicationError
from app.interface import OK, Event, Query
from app.kit import limits
from app.kit.invoker import CRASH_LOG
from ledger import Application, Code, LocalChain, Refused, answers
from ledger.primitives.state_key import MAX_KEY_BYTES, OTHER_PATHS_QUERY
from ledger.primitives.state_proof import verify_state_proof
from storage.errors import DamagedStoreError, StoreFullError
from storage.state.authenticated import MAX_VALUE_BYTES, AuthenticatedState
from tests.app.helpers import chain_info, codes, execute, opened, seeded


class Scripted(Application):
    """Writes the transaction as a key, then does what the test has put in `script`."""

    def __init__(self, script=lambda application: None):
        self.script = script

    def execute(self, tx):
        self.state.set(b"tx/" + tx, b"seen")
        return self.script(self) if tx == b"script" else None


@pytest.fixture
def run(tmp_path):
    """Run a script between two plain transactions; return its result, and if its write stayed."""

    def run(script):
        with opened(Scripted(script), tmp_path) as application:
            before, result, after = execute(application, b"before", b"script", b"after").results
            assert before is after is OK
            for neighbour in (b"before", b"after"):
                assert application.query(Query("/tx", neighbour)).value == b"seen"
            assert msgspec.msgpack.decode(msgspec.msgpack.encode(result), type=type(OK)) == result
            return result, application.query(Query("/tx", b"script")).value is not None

    return run


def raising(error):
    def script(application):
        application.emit("before_raising", n=1)
        raise error

    return script


def recurse(application):
    application.state.set("depth", application.state.get("depth") or b"")
    recurse(application)


def test_a_refusal_undoes_its_own_writes_and_events_only(run):
    result, kept = run(raising(Refused("no", 123)))
    assert (result.code, result.log, result.events, kept) == (123, "no", (), False)


@pytest.mark.parametrize(
    "script",
    [
        raising(KeyError("differs between versions")),
        raising(SystemExit(0)),
        raising(GeneratorExit()),
        raising(StopIteration()),
        raising(asyncio.CancelledError()),
        raising(ExceptionGroup("several", [ValueError()])),
        recurse,
        lambda a: json.loads("[" * 1_000_000),
        lambda a: Refused("a refusal cannot pass for success", 0),
        lambda a: Refused(b"bytes"),
        lambda a: a.state.set("key", 5),
        lambda a: a.state.set("\ud800", b""),
        lambda a: a.state.set_int("key", 1.5),
        lambda a: a.state.set_json("key", {"price": 1.5}),
        lambda a: a.state.set_json("key", {1: 2}),
        lambda a: a.emit("a.b", c="d"),
        lambda a: a.emit("a", **{"b=c": "d"}),
        lambda a: a.emit("a", address=object()),
        lambda a: object(),
    ],
)
def test_any_other_exception_gives_one_fixed_result(run, script):
    result, kept = run(script)
    assert (result.code, result.log, result.events, kept) == (Code.CRASHED, CRASH_LOG, (), False)


def wrapped(error):
    def script(application):
        try:
            raise error
        except BaseException:
            raise Refused("something went wrong") from None

    return script


def grouped(error):
    return raising(BaseExceptionGroup("several", [ValueError(), error]))


@pytest.mark.parametrize("manner", [raising, wrapped, grouped])
@pytest.mark.parametrize(
    "failure",
    [
        MemoryError(),
        OSError(errno.ENOSPC, "No space left on device"),
        StoreFullError("full"),
        ModuleNotFoundError("numpy"),
        SystemError(),
        KeyboardInterrupt(),
    ],
    ids=repr,
)
def test_a_failure_of_the_machine_halts(run, manner, failure):
    with pytest.raises(type(failure)):
        run(manner(failure))


def test_a_handler_may_refuse_input_that_a_library_reports_as_an_os_error(run):
    def script(application):
        try:
            gzip.decompress(b"not gzip")
        except OSError as error:
            raise Refused("not gzip") from error

    assert run(script)[0].log == "not gzip"


@pytest.mark.parametrize("method", ["get", "scan"])
def test_a_failed_read_halts_even_if_the_handler_swallows_it(run, monkeypatch, method):
    def damaged(*_):
        raise DamagedStoreError("here", "a bad checksum")

    def script(application):
        with monkeypatch.context() as patch:
            patch.setattr(AuthenticatedState, method, damaged)
            with pytest.raises(DamagedStoreError):
                list(getattr(application.state, method)("key"))

    with pytest.raises(DamagedStoreError):
        run(script)


def test_the_room_to_recurse_does_not_depend_on_the_caller(tmp_path):
    def room(application):
        try:
            return room(application) + 1
        except RecursionError:
            return 0

    def from_depth(depth, application):
        if depth:
            return from_depth(depth - 1, application)
        return execute(application, b"script").results[0].data

    limit = sys.getrecursionlimit()
    with opened(Scripted(room), tmp_path) as application:
        rooms = {int(from_depth(depth, application)) for depth in (0, 7, 400)}
    assert len(rooms) == 1
    assert limits.MAX_CALL_DEPTH - 10 < rooms.pop() <= limits.MAX_CALL_DEPTH
    assert sys.getrecursionlimit() == limit


@pytest.mark.parametrize(
    "read", [lambda state: state.get("tx/a"), lambda state: list(state.scan("tx/a"))]
)
def test_the_room_to_recurse_does_not_depend_on_where_a_key_is_kept(tmp_path, read):
    def deepest_read(application):
        try:
            return deepest_read(application) + 1
        except RecursionError:
            assert read(application.state)
            return 0

    with opened(Scripted(deepest_read), tmp_path) as application:
        _, in_memory = execute(application, b"a", b"script").results
    with opened(Scripted(deepest_read), tmp_path) as application:
        (on_disk,) = execute(application, b"script").results
    assert in_memory.code == Code.OK
    assert on_disk == in_memory


def test_a_bug_is_logged_once_however_often_it_is_hit(tmp_path, caplog):
    with opened(Scripted(lambda a: 1 // 0), tmp_path) as application:
        assert codes(execute(application, *[b"script"] * 3).results) == [Code.CRASHED] * 3
    (record,) = caplog.records
    assert (record.levelno, record.exc_info[0]) == (logging.ERROR, ZeroDivisionError)


def write_keys(count):
    def script(application):
        for number in range(count - 1):  # `Scripted` has written one
            application.state.set_int(f"{number}", number)

    return script


def write_bytes(total):
    def script(application):
        left = total - len(b"tx/scriptseen")
        while left:
            size = min(left, MAX_VALUE_BYTES)
            application.state.set(b"k", bytes(size - 1))
            left -= size

    return script


def emit_events(count):
    def script(application):
        for _ in range(count):
            application.emit("e")

    return script


@pytest.mark.parametrize(
    ("limit", "script_for"),
    [
        (MAX_KEY_BYTES, lambda n: lambda a: a.state.set(bytes(n), b"")),
        (MAX_VALUE_BYTES, lambda n: lambda a: a.state.set(b"k", bytes(n))),
        (limits.MAX_WRITES_PER_TX, write_keys),
        (limits.MAX_WRITTEN_BYTES_PER_TX, write_bytes),
        (limits.MAX_EVENTS_PER_TX, emit_events),
        (
            limits.MAX_EVENT_ATTRIBUTES,
            lambda n: lambda a: a.emit("e", **{f"k{i}": i for i in range(n)}),
        ),
        (limits.MAX_EVENT_BYTES_PER_TX, lambda n: lambda a: a.emit("e", k="é" + "x" * (n - 4))),
        (limits.MAX_RESULT_DATA_BYTES, lambda n: lambda a: bytes(n)),
        (limits.MAX_INTEGER_BITS, lambda n: lambda a: a.state.set_json("k", [2 ** (n - 1)])),
    ],
)
def test_each_limit_allows_its_value_and_refuses_one_more(run, limit, script_for):
    result, kept = run(script_for(limit + 1))
    assert (result.code, kept) == (Code.OVER_LIMIT, False)
    assert str(limit) in result.log
    result, kept = run(script_for(limit))
    assert (result.code, kept) == (Code.OK, True)


def test_text_that_utf8_cannot_carry_is_escaped_and_long_logs_are_clipped(run):
    assert run(raising(Refused("a\ud800")))[0].log == "a\\ud800"
    assert run(raising(Refused("x" + "é" * 9999)))[0].log == "x" + "é" * 511
    result, _ = run(lambda a: a.emit("said", text="\udc00", number=-5, flag=True))
    assert result.events == (
        Event("said", (("text", "\\udc00"), ("number", "-5"), ("flag", "true"))),
    )


def test_a_returned_value_becomes_the_results_data(run):
    assert run(lambda a: b"\xff")[0].data == b"\xff"
    assert run(lambda a: "é")[0].data == "é".encode()
    assert run(lambda a: {"b": a.height, "a": [a.time_ms]})[0].data == b'{"a":[1003],"b":3}'


_keys = st.text("ab", min_size=1, max_size=3)
_operation = st.one_of(
    st.tuples(st.just("set"), _keys, st.text("xy", max_size=2)),
    st.tuples(st.sampled_from(["delete", "get"]), _keys),
    st.tuples(st.just("scan"), st.text("ab", max_size=2)),
)


class Interpreter(Application):
    def execute(self, tx):
        operations, refuse = json.loads(tx)
        seen = []
        for name, *arguments in operations:
            answer = getattr(self.state, name)(*arguments)
            seen.append(repr(list(answer) if name == "scan" else answer))
        if refuse:
            raise Refused("as asked")
        return seen


def interpret(model, name, key, value=None):
    key = key.encode()
    if name == "scan":
        return sorted(item for item in model.items() if item[0].startswith(key))
    if name == "set":
        model[key] = value.encode()
    elif name == "delete":
        model.pop(key, None)
    return model.get(key) if name == "get" else None


@settings(seeded, max_examples=40)
@given(st.lists(st.lists(st.tuples(st.lists(_operation, max_size=8), st.booleans())), max_size=3))
def test_the_state_behaves_like_a_dict_with_undo(blocks):
    model = {}
    with LocalChain(Interpreter) as chain:
        for txs in blocks:
            results = chain.block(*map(json.dumps, txs))
            for (operations, refuse), result in zip(txs, results, strict=True):
                draft = dict(model)
                seen = [repr(interpret(draft, *operation)) for operation in operations]
                if not refuse:
                    model = draft
                    assert json.loads(result.data) == seen


def test_writing_during_a_scan_does_not_disturb_it(run):
    def script(application):
        seen = []
        for key, _ in application.state.scan("tx/"):
            application.state.delete(b"tx/script")
            application.state.set(key + b"+", b"")
            seen.append(key.decode())
        return seen

    assert json.loads(run(script)[0].data) == ["tx/before", "tx/script"]


class Diary(Application):
    def genesis(self, app_state):
        self.state.set("diary", f"{app_state}@{self.time_ms}")

    def begin_block(self):
        self.note(f"begin{self.height}")

    def execute(self, tx):
        self.note(tx.decode())

    def end_block(self):
        self.note("end")

    def check(self, tx):
        self.note("checked")
        self.emit("checked")

    @answers("/nosy")
    def nosy(self, data):
        self.note("queried")
        return self.time_ms if data else self.height

    def note(self, word):
        self.state.set("diary", self.state.get("diary") + f" {word}".encode())


def test_hooks_run_in_order_and_checks_and_queries_leave_no_trace(tmp_path):
    with opened(Diary(), tmp_path, "start") as application:
        assert application.check_tx(b"a") is OK
        assert application.query(Query("/nosy")).value == b"0"
        assert execute(application, b"a", b"b").results == [OK, OK]
        assert application.query(Query("/diary")).value == b"start@1000 begin1 a b end"
        assert application.query(Query("/app")).value == b"diary"


def test_a_query_has_the_last_blocks_time_even_after_a_restart():
    with LocalChain(Diary) as chain:
        chain.time_ms = time_ms = chain.time_ms + 5000
        chain.block()
        assert chain.query("/nosy", "time") == b"%d" % time_ms
        chain.restart()
        assert chain.query("/nosy", "time") == b"%d" % time_ms


def test_init_chain_may_run_again(tmp_path):
    class Tally(Scripted):
        def genesis(self, app_state):
            self.state.set_int("runs", self.state.get_int("runs") + 1)

    with opened(Tally(), tmp_path) as application:
        first = application.info().app_hash
        assert application.init_chain(chain_info()) == first
    with opened(Tally(), tmp_path) as application:
        assert application.info().app_hash == first


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (lambda a: 1 // 0, r"end_block at height 1 failed: ZeroDiv.*test_application.py, line \d+"),
        (lambda a: a.emit("e"), "end_block at height 1 emitted an event"),
        (raising(Refused("no")), "end_block at height 1 failed: no"),
        (raising(SystemExit(0)), "end_block at height 1 failed: SystemExit"),
    ],
)
def test_an_exception_in_a_hook_halts_and_says_where(tmp_path, script, message):
    class Hooked(Scripted):
        def end_block(self):
            script(self)

    with opened(Hooked(), tmp_path) as application, pytest.raises(ApplicationError, match=message):
        execute(application)


def test_a_hook_may_write_more_than_a_transaction(tmp_path):
    too_many = write_keys(limits.MAX_WRITES_PER_TX + 2)

    class Migrating(Scripted):
        def begin_block(self):
            too_many(self)

    with opened(Migrating(too_many), tmp_path) as application:
        assert codes(execute(application, b"script").results) == [Code.OVER_LIMIT]
        assert application.query(Query("/10000")).value == b"10000"


def test_queries_prove_presence_and_absence(tmp_path):
    with opened(Scripted(), tmp_path) as application:
        root = execute(application, b"a").app_hash
        for data, value in ((b"a", b"seen"), (b"b", None)):
            answer = application.query(Query("/tx", data, prove=True))
            assert answer.value == value
            assert verify_state_proof(root, b"tx/" + data, value, answer.proof)
        assert application.query(Query("/app", prove=True)).proof is None
        assert application.query(Query("/tx", bytes(MAX_KEY_BYTES))).code == Code.OVER_LIMIT


def test_the_state_survives_a_restart_and_a_snapshot(tmp_path):
    with opened(Scripted(), tmp_path / "a") as original:
        root = execute(original, b"a", b"b").app_hash
    with opened(Scripted(), tmp_path / "a") as original, opened(Scripted(), tmp_path / "b") as copy:
        assert (original.info().height, original.info().app_hash) == (1, root)
        assert copy.import_snapshot(1, original.export_snapshot()) == root
        assert copy.height == 1
        assert execute(copy, b"c") == execute(original, b"c")


@pytest.mark.parametrize("name", ["register", "mro"])
def test_a_method_may_have_a_name_that_only_the_metaclass_uses(name):
    method = answers("/hello")(lambda self, data: "hi")
    with LocalChain(type("Named", (Scripted,), {name: method})) as chain:
        assert chain.query("/hello") == b"hi"


def test_a_path_that_leads_nowhere_is_told_from_an_absent_value():
    with LocalChain(Scripted) as chain:
        chain.submit(b"a")
        assert json.loads(chain.query(OTHER_PATHS_QUERY, "/xt")) == ["/app", "/tx"]
        assert chain.query(OTHER_PATHS_QUERY, "/tx") is None
