"""All that a run has found so far: its estimates, and the history of its plan.

A plan is a generator, which cannot be stored. So it learns of the estimates only through `ask`,
`change` and the records of its steps, and all three are written to the history. A resumed plan is
told the same again, and arrives where it was without computing anything.
"""

import json
from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

from phaselift_cli.core.state import OtherVersion, State
from phaselift_cli.models.base import Params
from phaselift_cli.problems.base import Problem

P = TypeVar("P", bound=Problem)
CURRENT, ANSWER = "current", "answer"


class RunState(Generic[P]):
    def __init__(self, problem: P, without: Collection[str] = ()) -> None:
        """Steps and changes whose name is in `without` are skipped, to measure their worth."""
        self.without, self._problem = without, problem
        self.estimates: dict[str, Params] = {CURRENT: problem.params}
        self.history: list[tuple[str, Any]] = []
        self.taken: list[str] = []  # by this process, for benchmarks
        self.paused: dict[str, State] = {}  # the methods of steps that resume
        self._replayed: int | None = None  # entries of the history, while it is told again

    def problem(self, slot: str = CURRENT) -> P:
        """At an estimate."""
        problem = self._problem.at(self.estimates[slot])
        self._problem = problem if slot == CURRENT else self._problem  # it keeps what it worked out
        return problem

    def ask(self, name: str, question: Callable[[P], Any]) -> Any:
        """The answer must be something that JSON holds."""
        if self.is_replaying:
            return self.replay(name)
        return self.note(name, question(self.problem()))

    def change(self, name: str, move: Callable[[P], Params | None]) -> bool:
        """Moves the current estimate. Tells whether that has changed anything."""

        def changed(problem: P) -> bool:
            params = None if name in self.without else move(problem)
            self.estimates[CURRENT] = params or problem.params
            return self.estimates[CURRENT] is not problem.params

        is_changed = self.ask(name, changed)
        self.taken += [name] * is_changed
        return is_changed

    def save(self, slot: str, source: str = CURRENT) -> None:
        if not self.is_replaying:
            self.estimates[slot] = self.estimates[source]

    def load(self, slot: str) -> None:
        self.save(CURRENT, slot)

    def drop(self, *names: str) -> None:
        """Frees estimates and paused methods."""
        for name in () if self.is_replaying else names:
            self.estimates.pop(name, None)
            self.paused.pop(name, None)

    # The history

    def note(self, name: str, value: Any) -> Any:
        value = json.loads(json.dumps(value, default=lambda each: each.tolist()))
        self.history.append((name, value))
        return value

    @property
    def is_replaying(self) -> bool:
        return self._replayed is not None

    @property
    def is_caught_up(self) -> bool:
        return self._replayed in (None, len(self.history))

    def replay(self, name: str) -> Any:
        assert self._replayed is not None
        if self.is_caught_up or self.history[self._replayed][0] != name:
            raise OtherVersion(f"its history has no {name!r} where the plan has")
        self._replayed += 1
        return self.history[self._replayed - 1][1]

    def end_replay(self) -> None:
        if not self.is_caught_up:
            raise OtherVersion("its history is longer than the plan")
        self._replayed = None

    # In a checkpoint

    def state(self) -> State:
        """Estimates share most of their arrays, and each is stored once."""
        arrays = {id(array): array for each in self.estimates.values() for array in each.values()}
        numbers = {key: str(number) for number, key in enumerate(arrays)}
        estimates = {
            slot: {name: numbers[id(array)] for name, array in each.items()}
            for slot, each in self.estimates.items()
        }
        return {
            "arrays": {numbers[key]: array for key, array in arrays.items()},
            "estimates": json.dumps(estimates),
            "history": json.dumps(self.history),
            "paused": dict(self.paused),
        }

    def restore(self, state: State) -> None:
        """The plan must then be told its history."""
        self.estimates = {
            slot: {name: state["arrays"][number] for name, number in each.items()}
            for slot, each in json.loads(state["estimates"]).items()
        }
        self.history = [(name, value) for name, value in json.loads(state["history"])]
        self.paused, self._replayed = dict(state["paused"]), 0
