"""The quantiles 0 and 1, against the programs that define them."""

import numpy as np
import pytest
from scipy.optimize import linprog

import dcvx
from dcvx import ConvexRegressor, ConvexRegressorCV
from tests.problem.reference import Model
from tests.problem.test_against_cvxpy import problem
from tests.reference import bowl

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("tau", [0, 1])
@pytest.mark.parametrize(("names", "seed"), [((), 0), ((), 1), (("linear",), 3), (("bounds", "lipschitz"), 4)])
def test_it_agrees_with_cvxpy(names, seed, tau):
    model, X, Z, y, w = problem(names, seed)
    reference = Model(model.set_params(loss="quantile", tau=tau, tol=1e-6).fit(np.c_[X, Z], y, w), X, Z, y, w)
    assert model.report_.objective == pytest.approx(reference.optimum(), rel=1e-5)
    reference.assert_certified()


@pytest.mark.parametrize("tau", [0, 1])
@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("more", [{"homogeneous": True}, {"value_bounds": (1.0, 50)}, {"through": True}])
def test_it_keeps_further_constraints_without_a_penalty(more, n, tau):
    X, y = bowl(20, n)
    X, y, more = X + 2, y + 3, {"through": (np.zeros((1, n)), [9.0])} if "through" in more else more
    model = ConvexRegressor(loss="quantile", tau=tau, gamma=0, **more).fit(X, y)
    assert ((2 * tau - 1) * (model.predict(X) - y)).min() > -1e-9
    optimum = Model(model, X, X[:, :0], y, np.ones(20)).optimum()
    assert np.abs(model.fitted_ - y).sum() == pytest.approx(optimum, rel=2e-4)
    assert model.report_.loss_lower_bound <= optimum * (1 + 1e-7)


def test_a_convex_function_below_the_rows_is_their_hull_and_stays_below_them(tmp_path):
    X, y = bowl(80, 2)
    model = ConvexRegressor(loss="quantile", tau=0, gamma=0, store=tmp_path).fit(X, y)
    hull = [linprog(y, A_eq=np.c_[X, np.ones(80)].T, b_eq=np.r_[x, 1]).fun for x in X]
    np.testing.assert_allclose(model.fitted_, hull, atol=1e-3)
    assert "on or below every row" in dcvx.load(tmp_path).summary()
    assert (model.compress(0.2).predict(X) - y).max() < 1e-9


def test_one_above_the_rows_stays_above_them_when_stopped_early_or_compressed():
    X, y = bowl(80, 2)
    with pytest.warns(match="max_iter"):
        early = ConvexRegressor(loss="quantile", tau=1, max_iter=3).fit(X, y)
    for model in early, ConvexRegressor(loss="quantile", tau=1).fit(X, y).compress(0.5):
        assert (model.predict(X) - y).min() > -1e-9


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ConvexRegressor(loss="expectile", tau=1), 'For an envelope, use loss="quantile"'),
        (ConvexRegressor(loss="quantile", tau=1, value_bounds=(None, 0)), "on or above every row; value_bounds"),
        (ConvexRegressor(loss="quantile", tau=0, homogeneous=True, linear_features=[1]), "both linear_features and"),
        (ConvexRegressorCV(loss="quantile", tau=0), "cannot be cross-validated"),
        (ConvexRegressor(value_bounds=(np.zeros(20), None)), "one .low, high. for all rows.*tau=1"),
        (ConvexRegressor(value_bounds=np.zeros((20, 2))), "one .low, high. for all rows.*tau=1"),
    ],
)
def test_what_cannot_be_had_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*bowl(20, 2))
