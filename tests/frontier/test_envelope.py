"""Data envelopment analysis, against one linear program for each firm."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import dcvx
from dcvx import StochasticFrontier
from tests.frontier.firms import OUTPUTS, finnish

_RNG = np.random.default_rng(0)
_EVEN, _WHOLE = _RNG.uniform(1, 10, (600, 4)), _RNG.integers(0, 4, (300, 3)) + np.array([1.0, 0, 0])
_WIDE = np.exp(_RNG.normal(0, 2, (300, 1)) + _RNG.normal(0, 0.5, (300, 2)))
FIRMS = {
    "Finnish": (finnish()[OUTPUTS].to_numpy(float), finnish()["TOTEX"].to_numpy(float)),
    "in several batches": (_EVEN, _EVEN.prod(axis=1) ** 0.2 * _RNG.uniform(0.5, 1, 600)),
    "with ties and zeros": (_WHOLE, _WHOLE.sum(axis=1) + _RNG.integers(0, 2, 300)),
    "of all sizes": (_WIDE, _WIDE.sum(axis=1) * _RNG.uniform(0.5, 1, 300)),
    "on one plane, with features that repeat": (np.c_[_EVEN[:, :1] * [1, 2], np.ones(600)], 3 * _EVEN[:, 0]),
    "alone": (np.ones((1, 2)), np.ones(1)),
}


def farrell_efficiency(X, y, firm, kind, returns):
    """The unknowns are the factor on the firm's target, and the firms' shares in the mixture."""
    sign = 1 if kind == "production" else -1
    rows = sign * np.vstack([np.r_[y[firm], -y], np.c_[np.zeros(X.shape[1]), X.T]])
    total = {"A_eq": [np.r_[0, np.ones(len(y))]], "b_eq": [1]} if returns == "variable" else {}
    return linprog(np.r_[-sign, 0 * y], rows, sign * np.r_[0, X[firm]], **total).x[0] ** -sign


@pytest.mark.parametrize("returns", ["variable", "constant"])
@pytest.mark.parametrize("kind", ["production", "cost"])
@pytest.mark.parametrize("name", FIRMS)
def test_the_scores_are_those_of_the_linear_programs(name, kind, returns):
    X, y = FIRMS[name]
    model = StochasticFrontier(kind=kind, returns=returns, decomposition="envelope").fit(X, y)
    some = np.unique(np.r_[np.arange(0, len(y), 1 + len(y) // 15), y.argmin(), y.argmax()])
    expected = [farrell_efficiency(X, y, firm, kind, returns) for firm in some]
    np.testing.assert_allclose(model.efficiency_[some], expected, atol=1e-6)
    ratios = y / model.predict(X) if kind == "production" else model.predict(X) / y
    np.testing.assert_allclose(model.efficiency_, ratios, atol=1e-7)
    assert (model.efficiency_.max(), model.report_.status, model.sigma_v_) == (1, "optimal", 0)


def test_additive_errors_give_the_same_scores_and_allow_no_output():
    X, y = FIRMS["Finnish"]
    scores = StochasticFrontier(decomposition="envelope").fit(X, y).efficiency_
    worst = np.arange(len(y)) == scores.argmin()
    model = StochasticFrontier(decomposition="envelope", error="additive").fit(X, y * ~worst)
    np.testing.assert_allclose(model.efficiency_, scores * ~worst, atol=1e-9)
    np.testing.assert_allclose(model.inefficiency_, model.predict(X) - y * ~worst, atol=1e-4)


def test_a_firm_without_weight_does_not_move_the_frontier():
    model = StochasticFrontier(decomposition="envelope").fit([[1], [2], [3], [2]], [1, 9, 3, 1], [1, 0, 1, 5])
    np.testing.assert_allclose(model.efficiency_, [1, 1, 1, 0.5])


def test_it_is_saved_and_pickled(tmp_path):
    X, y = FIRMS["Finnish"]
    model = StochasticFrontier(kind="cost", decomposition="envelope").fit(X, y)
    model.save(tmp_path)
    for other in dcvx.load(tmp_path), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(other.efficiency_, model.efficiency_)
        assert f"{np.sum(model.efficiency_ == 1)} firm(s) lie on the frontier" in other.summary()


@pytest.mark.parametrize(
    ("given", "x", "y", "message"),
    [
        ({"linear_features": [1]}, 1, 1, "takes no linear_features"),
        ({"gamma": 0.1}, 1, 1, "takes no gamma"),
        ({"error": "additive"}, 1, -1, "y is negative in row 1"),
        ({"error": "additive", "returns": "constant"}, -1, 1, "feature of the frontier is negative in row 1"),
    ],
)
def test_what_it_cannot_score_is_refused(given, x, y, message):
    with pytest.raises(ValueError, match=message):
        StochasticFrontier(decomposition="envelope", **given).fit([[1, 1], [x, 2]], [1, y])
