"""The one loop. It runs a plan's steps an iteration at a time, and undoes those that fail."""

import math
from dataclasses import replace

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import OtherVersion, State
from phaselift_cli.models.base import Params
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.plan import Plan, Summary
from phaselift_cli.solvers.polish.choice import SOLVED
from phaselift_cli.solvers.run_state import ANSWER, CURRENT
from phaselift_cli.solvers.steps import Method, Progress, Record, Step, Stop

UNDO = "undo"
DIVERGED = Progress(math.inf, np.zeros(0), misfit=math.inf, held_out_loss=math.inf)


class Loop:
    """While a step runs, the current estimate is the one that it started at."""

    def __init__(self, plan: Plan, state: State | None = None) -> None:
        self._plan, self.run, self._steps = plan, plan.run, plan.steps()
        self._step: Step | None = None
        self._method: Method | None = None  # made in the step's first iteration
        self._ending: str | None = None  # once the plan is over
        if state:
            self.run.restore(state)
        self._next(None)
        if state:
            self.run.end_replay()
            self._restore(state.get("step"))

    def _next(self, record: Record | None) -> None:
        run = self.run
        try:
            while True:
                step = next(self._steps) if record is None else self._steps.send(record)
                if not run.is_caught_up:
                    record = Record(*run.replay(step.name))
                    self._step = step
                elif step.name in run.without:
                    record = Record(*run.note(step.name, Record()))
                else:
                    break
        except StopIteration as end:
            # With a tolerance of 0 the iterations go on, and the answer stays.
            assert self._step is not None
            run.save(ANSWER)
            step = Step("continued", self._step.method, self._step.phase, shown_below=0)
            self._ending = end.value
        self._step, self._method, self._count, self._misfit = step, None, 0, math.inf
        stops = step.stop, step.solved_stop or step.stop
        self._stalls = [_stall(each) for each in stops]

    def _open(self, step: Step) -> Method:
        run = self.run
        paused = run.paused.pop(step.name, None)
        if step.kept_below < math.inf:
            run.save(UNDO)
        if step.prepare and paused is None:
            run.estimates[CURRENT] = step.prepare(run.problem())
        method = step.method(run.problem(), self._plan.settings, step)
        if paused is not None:
            method.restore(paused)
        return method

    def advance(self) -> tuple[str, Progress, Problem]:
        """One iteration. Gives its phase, its figures, and the problem that sets their units."""
        step = self._step
        assert step is not None
        try:
            self._method = self._method or self._open(step)
            progress = self._method.advance()
        except np.linalg.LinAlgError:
            progress = DIVERGED
        if step.kept_below < math.inf and not math.isfinite(progress.residual):
            self._close(step, DIVERGED)  # which undoes it, as any trial that fails
            return self.advance()
        problem = self.run.problem()
        self._count, self._misfit = self._count + 1, progress.misfit
        for stall in self._stalls:
            stall.observe(progress.objective)
        is_over = self._stalls[progress.misfit <= SOLVED].stalled or self._count >= step.iterations
        is_over = is_over or bool(step.until and step.until(progress, self._count))
        if is_over and math.isfinite(progress.residual) and not self.stop_reason():
            self._close(step, progress)
        return step.phase, progress, problem

    def _close(self, step: Step, progress: Progress) -> None:
        run, method, self._method = self.run, self._method, None
        if is_kept := step.kept_below == math.inf or progress.held_out_loss < step.kept_below:
            assert method is not None
            run.estimates[CURRENT] = run.estimates[CURRENT] | method.estimate()
        else:
            run.load(UNDO)
        if step.resumes and method:
            run.paused[step.name] = method.state()
        del method  # its arrays go before the next step's come
        run.drop(UNDO)
        run.taken.append(step.name)
        figures = progress.misfit, progress.held_out_loss, progress.residual
        self._next(Record(*run.note(step.name, Record(is_kept, self._count, *figures))))

    def stop_reason(self) -> str | None:
        if not (tolerance := self._plan.settings.solver.tolerance):
            return None
        if self._method and self._step and self._step.may_converge:
            return self._method.stop_reason(tolerance)
        return self._ending

    def params(self) -> Params:
        current = self.run.estimates[CURRENT]
        return current | self._method.estimate() if self._method else current

    def answer(self) -> tuple[Problem, Factors, Summary]:
        """The best so far, with the problem at its parameters."""
        run, step, method = self.run, self._step, self._method
        assert step is not None
        if step.shown_below < math.inf and not self._misfit < step.shown_below:
            problem, step, method = run.problem(ANSWER), None, None
        elif method:
            problem = run.problem().at(run.estimates[CURRENT] | method.answer())
        else:
            problem, step = run.problem(), None
        tensor = (method and method.tensor()) or self._plan.tensor(problem, step)
        return problem, tensor, self._plan.summary(problem, step)

    def state(self) -> State:
        """Shares its arrays with the run: store it before the next iteration."""
        if not (self._method and self._step):
            return self.run.state()
        step = {"name": self._step.name, "iterations": self._count, "misfit": self._misfit}
        stalls = {"stop": self._stalls[0].state(), "solved_stop": self._stalls[1].state()}
        return self.run.state() | {"step": step | stalls | {"method": self._method.state()}}

    def reopen(self) -> None:
        """Makes a paused method the running one, if the first step is its own."""
        if self._step and self._step.name in self.run.paused:
            self._method = self._open(self._step)

    def _restore(self, state: State | None) -> None:
        if not state:
            return
        assert self._step is not None
        if state["name"] != self._step.name:
            raise OtherVersion(f"it is in a step {state['name']!r}, where the plan has none")
        self.run.paused[self._step.name] = state["method"]
        self._method = self._open(replace(self._step, kept_below=math.inf))
        self._count, self._misfit = state["iterations"], state["misfit"]
        for stall, name in zip(self._stalls, ("stop", "solved_stop"), strict=True):
            stall.restore(state[name])


def _stall(stop: Stop | None) -> Stall:
    return Stall(stop.patience, 1 - stop.min_decrease) if stop else Stall(math.inf, 1)
