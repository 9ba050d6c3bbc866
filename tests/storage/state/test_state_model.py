"""The state against a plain dict, through every layer, with crashes in between."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from ledger.primitives.state_key import MAX_KEY_BYTES
from ledger.primitives.state_proof import verify_state_proof
from storage.state.authenticated import AuthenticatedState
from storage.state.span import Span
from tests.storage.support import crowding_keys, rebuilt_root, repeatable, shrink_limits

CROWD = crowding_keys("ab", 90)
STEMS = [b"", b"\xff", b"k" * 447, b"k" * 448, b"k" * 511, b"k" * (MAX_KEY_BYTES - 2)]

endings = st.lists(st.sampled_from(b"\0k\xff"), max_size=2).map(bytes)
keys = st.builds(bytes.__add__, st.sampled_from(STEMS), endings) | st.sampled_from(CROWD)
values = st.none() | st.binary(max_size=3) | st.just(b"v" * 5000)


class StateMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.patches = pytest.MonkeyPatch()
        shrink_limits(self.patches, flush_keys=6, sweep_rows=4)
        self.directory = Path(tempfile.mkdtemp())
        self.state = AuthenticatedState(self.directory / "0")
        self.crashes = 0
        self.history = [{}]
        self.flushed_height = 0
        self.start_block()

    def teardown(self):
        self.state.close()
        self.patches.undo()
        shutil.rmtree(self.directory)

    def start_block(self):
        self.model = dict(self.history[-1])

    @rule(changes=st.dictionaries(keys, values, max_size=6), then_commit=st.booleans())
    def write(self, changes, then_commit):
        self.state.update(changes)
        self.model = {k: v for k, v in (self.model | changes).items() if v is not None}
        if then_commit:
            self.commit()

    @rule(how_many=st.sampled_from([1, 29, 30, 31, 60, 61, 90]), value=st.none() | st.just(b"c"))
    def write_crowd(self, how_many, value):
        self.write(dict.fromkeys(CROWD[:how_many], value), then_commit=True)

    @rule(key=keys)
    def read(self, key):
        assert self.state.get(key) == self.model.get(key)
        expected = sorted(item for item in self.model.items() if item[0].startswith(key))
        assert list(self.state.scan(Span.of(key))) == expected
        proof = self.state.prove(key)
        assert verify_state_proof(self.state.root, key, self.history[-1].get(key), proof)

    @rule(prefix=st.just(b"") | keys, start=keys, reverse=st.booleans())
    def scan_from(self, prefix, start, reverse):
        expected = [
            (key, value)
            for key, value in sorted(self.model.items(), reverse=reverse)
            if key.startswith(prefix) and (key <= start if reverse else key >= start)
        ]
        assert list(self.state.scan(Span.of(prefix, start, reverse))) == expected

    @rule()
    def discard(self):
        self.state.discard()
        self.start_block()

    def commit(self):
        root = self.state.seal(len(self.history))
        self.state.commit()
        assert root == self.state.root == rebuilt_root(self.model)
        self.history.append(self.model)
        self.start_block()

    @rule()
    def seal_without_commit(self):
        assert self.state.seal(len(self.history)) == rebuilt_root(self.model)

    @rule()
    def flush(self):
        self.state.flush()
        self.flushed_height = self.state.height

    @rule()
    def crash(self):
        before, after = (self.directory / str(self.crashes + step) for step in (0, 1))
        shutil.copytree(before, after)
        self.state.close()
        self.state, self.crashes = AuthenticatedState(after), self.crashes + 1
        assert self.state.height >= self.flushed_height
        del self.history[self.state.height + 1 :]
        self.start_block()
        assert self.state.root == rebuilt_root(self.model)
        assert list(self.state.scan()) == sorted(self.model.items())
        self.state.audit()


TestStateAgainstDict = StateMachine.TestCase
TestStateAgainstDict.settings = settings(repeatable, max_examples=40, stateful_step_count=40)
