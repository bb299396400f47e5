"""Where floating point runs out, a fit is refused or reported as unfinished. It is never called optimal in error."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from dcvx import ConvexRegressor
from dcvx._solvers.newton.alcc_newton import AlccNewton
from tests.reference import assert_certified, bowl

pytestmark = pytest.mark.filterwarnings("ignore::dcvx.FitWarning")
X, Y = bowl(20, 2)


def one_weight(value, rest=1.0):
    return np.r_[value, np.full(len(Y) - 1, rest)]


@pytest.mark.parametrize(
    ("options", "weight", "cause"),
    [
        ({"slope_bounds": (1e200, None)}, None, "slope_bounds"),
        ({"slope_bounds": (None, -1e100), "gamma": 0}, one_weight(1e200, 1e200), "slope_bounds"),
        ({"lipschitz": 1e-200}, None, "lipschitz"),
        ({"gamma": 1e300}, None, "gamma"),
        ({}, one_weight(1e300), "weights"),
        ({}, one_weight(1e-300, 1e100), "weights"),
    ],
)
def test_overflow_is_refused_with_its_cause(options, weight, cause):
    with pytest.raises(ValueError, match=cause):
        ConvexRegressor(**options).fit(X, Y, weight)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("features", [1, 2])
@pytest.mark.parametrize("weight", [1e-300, 1e-100, 1e-30, 1e30, 1e100])
def test_extreme_weights_leave_true_bounds(features, weight):
    model = ConvexRegressor(max_iter=20).fit(X[:, :features], Y, one_weight(weight))
    report, of_constant = model.report_, np.sum((Y[1:] - Y[0]) ** 2) / 2  # This constant fits the first row exactly.
    assert report.lower_bound <= of_constant
    assert np.sum((model.fitted_ - Y)[1:] ** 2) / 2 <= report.objective * (1 + 1e-9) < np.inf
    assert report.status != "optimal" or report.objective <= of_constant
    if weight < 1:  # one more constraint cannot help, and a point of no weight adds next to none
        without = ConvexRegressor().fit(X[1:, :features], Y[1:]).report_
        assert model.report_.lower_bound <= without.objective * (1 + 1e-9)


@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (lambda iterate: iterate._replace(lower_bound=np.nan), "stalled"),
        (lambda iterate: iterate._replace(lower_bound=np.inf), "stalled"),
        (lambda iterate: iterate._replace(lower_bound=1e6), "stalled"),
        (
            lambda iterate: iterate._replace(fit=iterate.fit._replace(values=iterate.fit.values * np.nan)),
            "numerical_error",
        ),
    ],
)
def test_a_spoilt_iterate_proves_nothing(spoil, status, monkeypatch):
    step = AlccNewton.step
    monkeypatch.setattr(AlccNewton, "step", lambda *given: spoil(step(*given)))
    with pytest.warns(ConvergenceWarning, match=status):
        model = ConvexRegressor().fit(X, Y)
    assert_certified(model, X, Y, status=status)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_stored_quantile_with_a_far_target_honours_a_tighter_tol(tmp_path):
    is_far = np.arange(len(Y)) == (X**2).sum(axis=1).argmin()
    y = np.where(is_far, 1e5, Y)
    loose = ConvexRegressor(loss="quantile", tol=1e-2, store=tmp_path).fit(X, y).report_
    tight = ConvexRegressor(loss="quantile", tol=1e-4, store=tmp_path).fit(X, y).report_
    assert loose.gap < 1e-4
    assert tight.gap < loose.gap / 5


@pytest.mark.parametrize("options", [{"loss": "huber", "delta": 0.5}, {"loss": "expectile", "tau": 0.2}])
def test_a_fit_that_no_constraint_holds_back_is_proved(options):
    model = ConvexRegressor(**options).fit(np.ones((3, 1)), [0.59, 0.63, 0.64], [0.35, 60.3, 0.13])
    assert model.report_.status == "optimal"
