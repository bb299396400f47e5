"""A hint comes when a fit has the fault that it names, and never on an ordinary fit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning

from dcvx import ConvexRegressor, ConvexRegressorCV, FitWarning, load
from dcvx._cli import main
from dcvx._model.interface import Observed
from dcvx._model.misfit import Linear, wrong_shape
from tests.reference import FIRMS, bowl

TRUTHS = [lambda X: (X**2).sum(1), lambda X: X.sum(1), lambda X: np.exp(X.mean(1)), lambda X: np.maximum(X, 0).max(1)]
STRIKES = np.geomspace(5, 2000, 40)[:, None]
_RNG = np.random.default_rng(0)
LOGS, NOISE, WIDE = _RNG.normal(0, 2, 300), _RNG.normal(0, 0.1, 300), _RNG.normal(size=(100, 8))
SKEWED, STEPS = np.exp(LOGS)[:, None], np.arange(1.0, 301)[:, None]
RISING = np.log(STEPS[:, 0]) + _RNG.exponential(0.7, 300)


def call_prices(strikes):
    above = np.log(100 / strikes[:, 0]) / 0.2 + 0.1
    return 100 * norm.cdf(above) - strikes[:, 0] * norm.cdf(above - 0.2)


def warnings_of(estimator, *data):
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.fit(*data)
    assert all(one.category is FitWarning and one.filename == __file__ for one in caught)
    return [str(one.message) for one in caught]


@pytest.mark.parametrize("seed", range(20))
def test_an_ordinary_fit_has_no_false_one(seed):
    rng, truth = np.random.default_rng(seed), seed % 4
    X = rng.uniform(-1, 1, (rng.integers(60, 120), rng.integers(1, 3))).round(rng.choice([1, 9]))
    y = TRUTHS[truth](X)
    y += rng.choice([0.01, 0.05, 0.5]) * y.std() * rng.standard_t(rng.choice([3, 100]), len(y))
    options = [{}, {"gamma": 0}, {"loss": "quantile", "tau": 0.8}, {"monotonic_cst": min(truth, 1)}][seed // 4 % 4]
    weight = rng.lognormal(size=len(y)) if seed % 3 else np.ones(len(y))
    for message in warnings_of(model := ConvexRegressor(**options), X, y, weight):
        # Where the noise is very low, the penalty can indeed be most of the error.
        assert "penalty" in message
        assert abs(model.fitted_ - y).max() > 3 * abs(ConvexRegressor(gamma=0).fit(X, y, weight).fitted_ - y).max()


def test_the_finnish_firms_have_none():
    firms = pd.read_csv(FIRMS)
    assert warnings_of(ConvexRegressor(shape="concave", monotonic_cst=1), firms[["OPEX", "CAPEX"]], firms.Energy) == []
    assert warnings_of(ConvexRegressor(monotonic_cst=1), firms[["Energy", "Length", "Customers"]], firms.TOTEX) == []


def test_linear_data_do_not_bend_the_other_way_however_noisy():
    rng = np.random.default_rng(0)
    for _ in range(300):
        X = rng.lognormal(0, rng.choice([0.1, 1]), (rng.integers(10, 200), rng.integers(1, 5)))
        noise = rng.standard_t(rng.choice([1, 3, 100]), len(X)) * X[:, 0] ** rng.integers(3)
        assert wrong_shape(Linear(Observed(X, X.sum(1), noise, np.ones(len(X)))), "convex") is None


@pytest.mark.parametrize(
    ("estimator", "data", "expected"),
    [
        (ConvexRegressor(), bowl(100, 20), "nearly interpolates.*ConvexRegressorCV"),
        (ConvexRegressor(), bowl(20, 30), "nearly interpolates"),
        (ConvexRegressor(shape="concave"), bowl(300, 2), 'nearly flat.*shape="convex"'),
        (ConvexRegressor(gamma=100), bowl(100, 2), "penalty gamma=100, not the shape.*gamma=0"),
        (ConvexRegressor(slope_bounds=(-1, 0)), (STRIKES, call_prices(STRIKES).round(2)), "penalty.*gamma=0"),
        (ConvexRegressor(shape="concave"), (STRIKES, -call_prices(STRIKES)), "penalty.*another concave function"),
        (ConvexRegressor(shape="concave"), (SKEWED, LOGS + NOISE), "penalty gamma=0.001"),
        (ConvexRegressor(shape="concave", loss="huber"), (SKEWED, LOGS + NOISE), "penalty.*less huber loss"),
        (ConvexRegressor(shape="concave", loss="quantile", tau=0.002), (STEPS, RISING), "penalty.*quantile loss"),
        (ConvexRegressor(loss="quantile", tau=1), (SKEWED, -LOGS), "penalty.*distance from the rows"),
        (ConvexRegressor(shape="concave", monotonic_cst=-1), (SKEWED, LOGS + NOISE), "rise with x0.*monotonic_cst"),
        (ConvexRegressor(monotonic_cst=1), (np.c_[STEPS, NOISE], STEPS[:, 0] - 1e3 * NOISE), "fall with x1, but"),
        (ConvexRegressor(monotonic_cst=1), ([[1], [2], [3]] * 5, [5, 3, 2] * 5), "fall with x0"),
        (ConvexRegressor(), (WIDE, WIDE.sum(1) + 20 * NOISE[:100]), "can follow the noise"),
        (ConvexRegressorCV(gammas=[1, 0.3], cv=2), bowl(100, 1, noise=0.05), "at an end.*smaller"),
    ],
)
def test_a_fault_is_named_once(estimator, data, expected):
    (message,) = warnings_of(estimator, *data)
    assert re.search(expected, message)
    assert message in estimator.summary()


def test_the_penalty_is_blamed_for_what_it_did_and_no_more():
    prices = call_prices(STRIKES)
    (message,) = warnings_of(model := ConvexRegressor(), STRIKES, prices)
    distance, saving = map(float, re.search(r"up to (\S+) away from it, has (\d+)%", message).groups())
    assert distance == pytest.approx(abs(model.fitted_ - prices).max(), rel=0.1)
    assert saving >= 90
    assert warnings_of(exact := ConvexRegressor(gamma=0), STRIKES, prices) == []
    assert abs(exact.fitted_ - prices).max() < 0.01 * abs(model.fitted_ - prices).max()
    assert warnings_of(ConvexRegressor(slope_bounds=(-0.7, 0)), STRIKES, prices) == []  # the bound moves this one


def test_the_penalty_is_not_blamed_for_a_misfit_that_is_small_beside_the_noise_of_repeated_rows():
    X, prices = np.tile(STRIKES, (2, 1)), call_prices(STRIKES)
    assert warnings_of(ConvexRegressor(), X, np.r_[prices + 10, prices - 10]) == []


def test_the_default_search_goes_on_while_the_error_falls(tmp_path):
    model = ConvexRegressorCV(shape="concave", cv=3, store=tmp_path).fit(SKEWED, LOGS + NOISE)
    assert model.gamma_ < 1e-4
    assert np.sqrt(np.mean((model.fitted_ - LOGS) ** 2)) < 0.1
    assert model.cv_errors_[-1] > 0.99 * model.cv_errors_[:-1].min()
    loaded = load(tmp_path)
    assert (loaded.gammas, list(loaded.gammas_)) == (None, list(model.gammas_))
    assert len(ConvexRegressorCV(cv=3).fit(*bowl(60, 2)).gammas_) == 8


def test_a_fit_that_has_hardly_begun_has_none():
    with pytest.warns(ConvergenceWarning) as caught:
        ConvexRegressor(max_time=1e-9).fit(*bowl(300, 2))
    assert len(caught) == 1


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_the_command_says_it_once_with_flags(flags, tmp_path, capsys):
    X, y = bowl(200, 1, noise=0.1)
    pd.DataFrame({"x": X[:, 0], "y": y}).to_csv(tmp_path / "bowl.csv", index=False)
    assert main(["fit", str(tmp_path / "bowl.csv"), "--target", "y", "--shape", "concave", *flags]) == 0
    out, err = capsys.readouterr()
    assert (out + err).count("nearly flat") == (err if flags else out).count("Try --shape convex.") == 1


def test_the_planes_of_a_smooth_model_come_with_a_warning():
    with pytest.warns(FitWarning, match="not the smooth model"):
        ConvexRegressor().fit(*bowl(40, 1)).smooth(0.1).planes()
