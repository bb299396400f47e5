import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from dcvx import ConvexRegressor
from dcvx._solvers import measures
from dcvx._solvers.methods import METHODS
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._solvers.papg import consensus, papg
from tests.reference import bowl, dense_theta


def first_iterates(monkeypatch, method, X, y, **options):
    """With each, its violations in the user's units."""
    seen, step, shared = [], METHODS[method].step, {}

    def watched_values(chunk, *given):
        result = consensus.share_values(chunk, *given)
        shared[chunk.number] = result.consensus.read().values
        return result

    def watched(solver, deadline):
        iterate, problem = step(solver, deadline), solver._flow.problem
        values, slopes = iterate.fit.values, iterate.candidate.slopes
        if iterate.planes:  # The values that P-APG's blocks share never reach its driver.
            values = np.concatenate([shared[chunk] for chunk in sorted(shared)])
        violations = problem.x @ slopes.T + (values - (slopes * problem.x).sum(1)) - values[:, None]
        theta = dense_theta(iterate.theta, len(y))
        if isinstance(solver, DensePapg):  # C has only the pairs between blocks
            block = np.arange(len(y)) // problem.block_size
            theta *= block[:, None] != block
        seen.append((-np.sum(theta * violations) * y.var(), np.linalg.norm(np.maximum(violations, 0)) * y.std()))
        return iterate

    monkeypatch.setattr(METHODS[method], "step", watched)
    monkeypatch.setattr(papg, "share_values", watched_values)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        history = ConvexRegressor(method=method, tol=1e-12, **options).fit(X, y).to_xarray()
    return np.c_[history.duality_gap, history.infeasibility], np.array(seen)


@pytest.mark.parametrize("method", METHODS)
def test_every_history_has_the_papers_gap_and_infeasibility(method, monkeypatch):
    X, y = bowl(20, 3)
    recorded, expected = first_iterates(monkeypatch, method, X, 5 * y, gamma=0.1, block_size=8, max_iter=2)
    np.testing.assert_allclose(recorded, expected, rtol=1e-8, atol=1e-11)


def test_on_many_points_the_infeasibility_is_a_close_estimate_unless_the_rule_needs_it(monkeypatch):
    monkeypatch.setattr(measures, "_PAIRS", 150_000)
    recorded, expected = first_iterates(monkeypatch, "alcc-newton", *bowl(1000, 3), max_iter=8)
    assert 1e-6 < np.abs(recorded[:, 1] / expected[:, 1] - 1).max() < 0.25
    recorded, expected = first_iterates(
        monkeypatch, "alcc-newton", *bowl(1000, 3), max_iter=4, method_options={"stop": "paper"}
    )
    np.testing.assert_allclose(recorded[:, 1], expected[:, 1])
