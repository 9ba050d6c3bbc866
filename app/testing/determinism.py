"""Replays a recorded chain as another node would meet it, and finds the first step that differs.

The other node is a fresh process with its own hash seed, clock and time zone. It is never asked to
check a transaction or answer a query, and it restarts the application before every block, so that
whatever the application keeps outside its state is lost.
"""

import inspect
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec import Struct

from app.errors import ApplicationError
from app.interface import Block, ChainInfo, RawApplication
from app.loader import load_class
from app.testing.recorder import RecordedStep, Recorder
from app.thread import on_application_thread

_IN_REPLAY = "_LEDGER_DETERMINISM_REPLAY"
_TIME_ZONES = ("AAA-13:45", "BBB+9:30")
# A year, a month, a day, an hour, a minute and a second, so that every field of a date moves.
_CLOCK_SHIFT_S = 397 * 86_400 + 3661
_SHOWN_CHARACTERS = 300
_ADVICE = (
    "Look for the wall clock (use self.time_ms), random numbers, hash() or id(), the order of a "
    "set, files or the environment, and anything kept on self or in a global instead of self.state."
)


class _Replay(Struct):
    spec: str
    import_path: list[str]
    chain: ChainInfo
    blocks: list[Block]
    clock_shift_s: int


def check_determinism(recorder: Recorder, replays: int) -> None:
    if _IN_REPLAY in os.environ:
        raise ApplicationError(
            "the determinism check imports the application's file, and that file runs the check: "
            'put the call under `if __name__ == "__main__":`'
        )
    if replays < 1:
        raise ValueError("replays must be at least 1")
    for number in range(1, replays + 1):
        steps, failure = _replay_elsewhere(recorder, number)
        for here, there in zip(recorder.steps, steps, strict=False):
            if here != there:
                raise AssertionError(_explain(recorder, here, there))
        if failure:
            raise AssertionError(f"the replay in a fresh process failed:\n{failure}")


def _replay_elsewhere(recorder: Recorder, number: int) -> tuple[list[RecordedStep], str]:
    """Return the steps that the other process took, and its error output if it failed."""
    replay = _Replay(
        _spec_of(recorder.application_class),
        [str(Path(entry).resolve()) for entry in sys.path],
        recorder.chain,
        recorder.blocks,
        number * _CLOCK_SHIFT_S,
    )
    own_seed = os.environ.get("PYTHONHASHSEED", "")
    environment = os.environ | {
        _IN_REPLAY: "1",
        "PYTHONHASHSEED": str((number + (int(own_seed) if own_seed.isdigit() else 0)) % 2**32),
        "TZ": _TIME_ZONES[number % len(_TIME_ZONES)],
    }
    with TemporaryDirectory(prefix="ledger-replay-") as directory:
        command = [sys.executable, "-P", "-m", __name__, directory]
        process = subprocess.run(
            command, input=pickle.dumps(replay), env=environment, capture_output=True, check=False
        )
        output = Path(directory, "steps")
        steps = pickle.loads(output.read_bytes()) if output.exists() else []
    if process.returncode == 0 and len(steps) == len(recorder.steps):
        return steps, ""
    return steps, process.stderr.decode(errors="replace") or f"exit status {process.returncode}"


def _spec_of(application_class: type[RawApplication]) -> str:
    name = application_class.__qualname__
    file = getattr(inspect.getmodule(application_class), "__file__", None)
    if "." in name or file is None:
        raise ApplicationError(
            f"another process cannot import {name}: define it at the top level of a .py file"
        )
    return f"{file}:{name}"


def _explain(recorder: Recorder, here: RecordedStep, there: RecordedStep) -> str:
    lines = [f"{recorder.application_class.__name__} is not deterministic: {here.name} differs."]
    if here.tx is not None:
        description = recorder.application.describe_tx(here.tx) or here.tx
        lines.append(f"  transaction: {_shown(description)}")
    pairs: list[tuple[str, object, object]] = [("result", here.result, there.result)]
    pairs += [
        (f"key {_shown(key)}", here.writes.get(key, ...), there.writes.get(key, ...))
        for key in sorted(here.writes.keys() | there.writes.keys())
    ]
    pairs.append(("app hash", here.app_hash, there.app_hash))
    what, ours, theirs = next(pair for pair in pairs if pair[1] != pair[2])
    lines += [f"  {what}", f"    here:     {_shown(ours)}", f"    replayed: {_shown(theirs)}"]
    return "\n".join([*lines, _ADVICE])


def _shown(value: object) -> str:
    text = "not written" if value is ... else "deleted" if value is None else repr(value)
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."


def _replay(replay: _Replay, directory: Path) -> None:
    """The other process."""
    import time_machine

    sys.path += replay.import_path
    (directory / "data").mkdir()
    with time_machine.travel(time.time() + replay.clock_shift_s):
        application_class = on_application_thread(load_class)(replay.spec)
        recorder = Recorder(application_class, directory / "data", replay.chain)
        try:
            for block in replay.blocks:
                recorder.restart()
                recorder.execute(block)
        finally:
            (directory / "steps").write_bytes(pickle.dumps(recorder.steps))
            recorder.close()


if __name__ == "__main__":
    _replay(pickle.load(sys.stdin.buffer), Path(sys.argv[1]))
