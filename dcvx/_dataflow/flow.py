"""A problem together with the place where its tasks run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from dcvx._dataflow.graph import Runner, split_evenly
from dcvx._problem.problem import Problem

_WORK_PER_STRIP = 20_000_000  # pairs times features; below this, a task costs more to schedule than to run


@dataclass(frozen=True)
class Flow:
    problem: Problem
    shared: Any  # stands for the problem in a task's arguments
    runner: Runner

    @classmethod
    def of(cls, problem: Problem, runner: Runner, source: Callable[[], Problem] | None = None) -> "Flow":
        """Workers in other processes get the problem from `source` if there is one, or else from the driver."""
        if not runner.is_remote:
            return cls(problem, problem, runner)
        if source is None:
            return cls(problem, runner.share("send-observations", _with_gamma, problem, problem.gamma), runner)
        return cls(problem, runner.share("read-observations", source), runner)

    def strips(self) -> list[slice]:
        """The points in runs of whole blocks. A task takes one run against every block."""
        problem = self.problem
        worthwhile = problem.size**2 * (problem.n + 1) // _WORK_PER_STRIP
        # Pruning makes strips uneven, so each thread gets several, and more when they are long.
        count = min(worthwhile, min(max(worthwhile // 100, 4), 16) * self.runner.slots)
        return [problem.rows(run) for run in split_evenly(problem.n_blocks, count)]

    def with_gamma(self, gamma: float) -> "Flow":
        if gamma == self.problem.gamma:
            return self
        shared = self.runner.share("set-gamma", _with_gamma, self.shared, gamma)
        return Flow(_with_gamma(self.problem, gamma), shared, self.runner)


def _with_gamma(problem: Problem, gamma: float) -> Problem:
    return replace(problem, gamma=gamma)
