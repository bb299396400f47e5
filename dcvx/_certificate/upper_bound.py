"""The certificate's two passes over the block pairs, as task graphs."""

import numpy as np

from dcvx._certificate.envelope import (
    envelope,
    higher_planes,
    index_planes,
    index_points,
    repaired_slopes,
    worth_repairing,
)
from dcvx._certificate.lift import lift
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.search import PairSearch
from dcvx._problem.variables import Fit

_SLOPES_PER_TASK = 500
_SMALLER_LIFTS = 3
_UNREPAIRED = 0.2  # of the lift's cost: what the slopes that are not repaired may add to the objective


def feasible_fit(flow: Flow, iterate: Fit, lift_cost: float, repair_below: float) -> tuple[Fit, float]:
    """A fit near `iterate` that is feasible for every pair, and the objective that a perfect repair would give.

    The repair costs several passes, so it is made only if that objective is under `repair_below`.
    """
    problem, best = flow.problem, _lifted_envelope(flow, iterate, lift_cost, repair_below)
    # Bringing a lift back within limits on the values can cost more than it was meant to, so smaller ones are tried.
    for _ in range(_SMALLER_LIFTS if len(problem.limits) else 0):
        if not problem.objective(iterate) < repair_below <= best[1]:
            break
        other = _lifted_envelope(flow, iterate, lift_cost := lift_cost / 8, repair_below)
        if other[1] >= best[1]:
            break
        best = other
    return best


def _lifted_envelope(flow: Flow, iterate: Fit, lift_cost: float, repair_below: float) -> tuple[Fit, float]:
    problem, tasks = flow.problem, len(flow.strips())
    lifted = lift(problem, iterate, lift_cost)

    search = PairSearch(flow, tasks)
    planes = search.index("index-planes", index_planes, lifted)
    batches = [(rows,) for rows in search.batches(problem.size)]
    plane = np.concatenate(search.run("certify-block-pairs", higher_planes, planes, batches))
    feasible = envelope(problem, lifted, plane)

    ideal = Fit(feasible.values, lifted.slopes)
    ideal_objective = problem.objective(ideal)
    if ideal_objective < repair_below and len(
        moved := worth_repairing(problem, feasible, ideal, _UNREPAIRED * lift_cost)
    ):
        search = PairSearch(flow, min(tasks, len(moved) // _SLOPES_PER_TASK))
        points = search.index("index-points", index_points, ideal)
        repairs = [(moved[rows], feasible.slopes[moved[rows]]) for rows in search.batches(len(moved))]
        feasible.slopes[moved] = np.concatenate(search.run("repair-slopes", repaired_slopes, points, repairs))
    return feasible, ideal_objective
