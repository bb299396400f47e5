"""The certificate's two passes over the block pairs, as task graphs."""

import numpy as np

from dcvx._certificate.envelope import envelope, higher_planes, index_planes, index_points, repaired_slopes
from dcvx._certificate.lift import lift
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._problem.variables import Fit

_SLOPES_PER_TASK = 500
_SMALLER_LIFTS = 3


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
    problem = flow.problem
    lifted = lift(problem, iterate, lift_cost)

    graph = Graph()
    planes = graph.add("index-planes", index_planes, flow.shared, lifted)
    tasks = [graph.add("certify-block-pairs", higher_planes, flow.shared, planes, rows) for rows in flow.strips()]
    plane = np.concatenate(flow.runner.run(graph, tasks))
    feasible = envelope(problem, lifted, plane)

    ideal_objective = problem.objective(Fit(feasible.values, lifted.slopes))
    moved = np.flatnonzero(plane != np.arange(problem.size))
    if len(moved) and ideal_objective < repair_below:
        graph = Graph()
        points = graph.add("index-points", index_points, flow.shared, Fit(feasible.values, lifted.slopes))
        batches = np.array_split(moved, max(1, min(len(flow.strips()), len(moved) // _SLOPES_PER_TASK)))
        tasks = [
            graph.add(
                "repair-slopes",
                repaired_slopes,
                flow.shared,
                points,
                batch,
                feasible.slopes[batch],
            )
            for batch in batches
        ]
        feasible.slopes[moved] = np.concatenate(flow.runner.run(graph, tasks))
    return feasible, ideal_objective
