from typing import Annotated

from pydantic import Field

from ledger import Message, Refused, SignedApplication, answers, handles

Word = Annotated[str, Field(pattern=r"^[a-z]{1,30}$")]


class Ask(Message):
    topic: Word
    choices: Annotated[list[Word], Field(min_length=2, max_length=10)]
    minutes: Annotated[int, Field(ge=1, le=10_000)]


class Vote(Message):
    topic: Word
    choice: Word


class Poll(SignedApplication):
    @handles(Ask)
    def ask(self, sender: str, ask: Ask) -> None:
        if f"poll/{ask.topic}" in self.state:
            raise Refused(f"there is already a poll on {ask.topic}")
        if len(set(ask.choices)) < len(ask.choices):
            raise Refused("the choices must all differ")
        closes_ms = self.time_ms + ask.minutes * 60_000
        self.state.set_json(f"poll/{ask.topic}", {"choices": ask.choices, "closes_ms": closes_ms})

    @handles(Vote)
    def vote(self, sender: str, vote: Vote) -> None:
        poll = self.state.get_json(f"poll/{vote.topic}")
        if poll is None or vote.choice not in poll["choices"]:
            raise Refused("there is no such poll or choice")
        if self.time_ms >= poll["closes_ms"]:
            raise Refused("the poll has closed")
        if f"vote/{vote.topic}/{sender}" in self.state:
            raise Refused("you have already voted")
        self.state.set(f"vote/{vote.topic}/{sender}", vote.choice)
        tally = f"tally/{vote.topic}/{vote.choice}"
        self.state.set_int(tally, self.state.get_int(tally) + 1)
        self.emit("voted", topic=vote.topic)

    @answers("/results")
    def results(self, topic: bytes) -> dict[str, int]:
        prefix = b"tally/" + topic + b"/"
        tallies = self.state.scan(prefix)
        return {key.removeprefix(prefix).decode(): int(count) for key, count in tallies}
