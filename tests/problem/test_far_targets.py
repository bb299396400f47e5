import numpy as np
import pytest

from dcvx import ConvexRegressor
from tests.reference import bowl

pytestmark = pytest.mark.filterwarnings("ignore::dcvx.FitWarning")


@pytest.mark.parametrize(("tau", "far"), [(0.5, 1e4), (0.8, 1e6), (0.3, -1e5)])
def test_how_far_a_target_is_beyond_the_fit_changes_only_a_constant(tau, far):
    X, y = bowl(150, 2)
    is_moved, near = np.isin(np.arange(150), np.argsort((X**2).sum(axis=1))[:20:5]), 2 * np.ptp(y) * np.sign(far)
    # Without standardising, the penalty does not depend on the spread of y.
    model = ConvexRegressor(loss="quantile", tau=tau, gamma=1e-2, standardize=False)
    expected = model.fit(X, y + near * is_moved).report_.objective
    report = model.fit(X, y + far * is_moved).report_
    constant = is_moved.sum() * abs(far - near) * (tau if far > 0 else 1 - tau)
    assert report.status == "optimal"
    assert report.objective - constant == pytest.approx(expected, rel=5e-4)
    assert report.lower_bound - constant <= expected


def test_far_targets_on_both_sides_and_at_the_edge_are_certified():
    X, y = bowl(300, 3)
    y[:6] += 1e4 * np.array([1, -1, 2, -2, 0.5, 1])
    y[np.argmax((X**2).sum(axis=1))] += 1e4
    model = ConvexRegressor(loss="quantile", max_iter=60).fit(X, y)
    assert model.report_.status == "optimal"
    assert np.mean(y < model.fitted_ - 1e-3) <= 0.5 <= np.mean(y < model.fitted_ + 1e-3)
