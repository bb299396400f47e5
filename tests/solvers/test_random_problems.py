"""No status of "optimal" may be beaten. DCVX_RANDOM_PROBLEMS sets how many are drawn, and `-s` shows the counts."""

import os
from collections import Counter

import numpy as np
import pytest

from dcvx import ConvexRegressor
from tests.solvers.random_problems import Program, draw

COUNT = int(os.environ.get("DCVX_RANDOM_PROBLEMS", "250"))
NO_LOSS = 1e-9  # of one point's loss at a standard deviation: where the least is zero, no share of it can be met


def outcome(seed):
    """The status, and whether the other solver came close enough to put it to the test."""
    case = draw(seed)
    model = ConvexRegressor(**case.options).fit(np.c_[case.X, case.Z], case.y, case.weight)
    program, report = Program(case), model.report_
    found, least = program.objective_of(model), program.least_objective()
    floor = NO_LOSS * program.unit * np.quantile(np.bincount(program.point, program.weight), 0.5, method="lower")
    assert (report.lower_bound if model.gamma else report.loss_lower_bound) <= least * (1 + 1e-7) + floor, seed
    if report.status == "optimal":
        assert report.gap <= model.tol, seed
        assert found - least <= model.tol * found + floor, seed
    return f"{report.status} {report.gamma_zero}".strip(), least - found <= model.tol * found + floor


@pytest.mark.timeout(COUNT)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore::dcvx.FitWarning")
def test_no_optimal_fit_is_beaten():
    statuses, were_close = zip(*map(outcome, range(COUNT)), strict=True)
    counts = Counter(statuses)
    print(dict(counts), f"The other solver came within tol in {sum(were_close)} of {COUNT}.")
    assert sum(were_close) >= 0.95 * COUNT
    assert counts["optimal"] >= 0.4 * COUNT
    assert counts["optimal proved"] >= 0.3 * COUNT
