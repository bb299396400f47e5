"""A problem together with the place where its tasks run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from dcvx._dataflow.graph import Runner, split_evenly
from dcvx._problem.problem import Problem, RoutedProblem

# With fewer pairs times features than this, a task costs more to schedule than to run.
_WORK_PER_STRIP = 20_000_000
# Pruning makes strips uneven, so each thread gets several. It gets one for every hundred that would pay, within these.
_FEWEST_PER_SLOT, _MOST_PER_SLOT = 4, 16


@dataclass(frozen=True)
class Flow:
    """What a solver needs to build its graphs and run them."""

    problem: Problem
    shared: Any  # It stands for the problem in a task's arguments.
    runner: Runner

    @classmethod
    def of(cls, problem: Problem, runner: Runner, source: Callable[[], Problem] | None = None) -> "Flow":
        """Bring a problem to the workers. They get it from `source` if there is one, or else from the driver."""
        if not runner.is_remote or isinstance(problem, RoutedProblem):
            return cls(problem, problem, runner)
        if source is None:
            return cls(problem, runner.share("send-observations", _with_gamma, problem, problem.gamma), runner)
        return cls(problem, runner.share("read-observations", source), runner)

    def strips(self) -> list[slice]:
        """Cut the points into *strips*, which are runs of whole blocks. A task takes one strip against every block."""
        problem = self.problem
        worthwhile = problem.size**2 * (problem.n + 1) // _WORK_PER_STRIP
        for_each_slot = min(max(worthwhile // 100, _FEWEST_PER_SLOT), _MOST_PER_SLOT)
        count = min(worthwhile, for_each_slot * self.runner.slots)
        return [problem.rows(run) for run in split_evenly(problem.n_blocks, count)]

    def with_gamma(self, gamma: float) -> "Flow":
        """Return the flow of the same problem at another γ, which each worker makes from its own copy."""
        if gamma == self.problem.gamma:
            return self
        shared = self.runner.share("set-gamma", _with_gamma, self.shared, gamma)
        return Flow(_with_gamma(self.problem, gamma), shared, self.runner)


def _with_gamma(problem: Problem, gamma: float) -> Problem:
    return replace(problem, gamma=gamma)
