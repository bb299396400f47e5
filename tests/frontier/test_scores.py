import re
import warnings

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from dcvx import FitWarning, StochasticFrontier
from dcvx._frontier.scores import METHODS, Decomposition
from dcvx._frontier.uncertainty import skewness_pvalue
from tests.frontier.firms import OUTPUTS, finnish, simulated, true_frontier


def test_kuosmanens_study():
    firms = finnish()
    X, model = firms[[*OUTPUTS, "PerUndGr"]], StochasticFrontier(kind="cost", returns="constant", linear_features=[3])
    model.fit(X, firms["TOTEX"])
    found = model.sigma_u_**2, model.sigma_v_**2, model.mean_inefficiency_, model.efficiency_.mean()
    assert found == pytest.approx((0.020685, 0.011747, 0.114753, 0.8927), rel=0.005)
    model.set_params(decomposition="quasi-likelihood").fit(X, firms["TOTEX"])
    assert (model.sigma_u_, model.sigma_v_) == pytest.approx((0.17142, 0.09266), rel=0.005)


@pytest.mark.parametrize(
    ("kind", "error", "decomposition"),
    [
        ("production", "multiplicative", "moments"),
        ("production", "additive", "quasi-likelihood"),
        ("cost", "multiplicative", "quasi-likelihood"),
        ("cost", "additive", "moments"),
    ],
)
def test_simulated_firms_are_recovered(kind, error, decomposition):
    X, y, u = simulated(600, kind, error, n=1, effect=0.5)
    model = StochasticFrontier(kind=kind, error=error, decomposition=decomposition, linear_features=[1], tol=1e-2)
    model.fit(X, y)
    assert (model.sigma_u_, model.sigma_v_) == pytest.approx((0.3, 0.1), abs=0.03)
    assert abs(model.coef_[0] - 0.5) < 3 * model.coef_stderr_[0] < 0.1
    assert np.sqrt(np.mean((model.inefficiency_ - u) ** 2)) < 0.1  # the true parameters would give 0.085
    f, new = true_frontier(X[:, :1], kind, "variable"), X * [1, 0]
    assert np.mean(np.abs(model.predict(new) / f - 1)) < 0.03
    f += 0.5 * X[:, 1]
    shares = np.exp(-u) if error == "multiplicative" else f / (f + u) if kind == "cost" else 1 - u / f
    assert model.efficiency_.mean() == pytest.approx(shares.mean(), abs=0.02)


def test_inefficiency_is_the_conditional_mean():
    split, residuals = Decomposition(0.4, 0.15), np.array([-0.8, -0.1, 0.0, 1.2])
    for residual, found in zip(residuals, split.inefficiency(residuals), strict=True):
        u = np.linspace(0, 3, 6001)
        density = stats.halfnorm.pdf(u, scale=0.4) * stats.norm.pdf(
            residual + stats.halfnorm.mean(scale=0.4) - u, 0, 0.15
        )
        assert found == pytest.approx(integrate.simpson(u * density) / integrate.simpson(density), rel=1e-6)
    np.testing.assert_allclose(
        split.inefficiency(np.array([-1e6, 1e6])), [0, 1e6 * 0.16 / 0.1825], rtol=1e-6, atol=1e-7
    )


def test_both_methods_against_the_skew_normal_distribution():
    residuals = stats.skewnorm.rvs(2.5, size=300, random_state=0)

    def matched(shape):
        scale = residuals.std() / stats.skewnorm.std(shape)
        return stats.skewnorm(shape, residuals.mean() - scale * stats.skewnorm.mean(shape), scale)

    shapes = {
        "moments": optimize.brentq(lambda a: stats.skewnorm.stats(a, moments="s") - stats.skew(residuals), 0, 50),
        "quasi-likelihood": optimize.minimize_scalar(lambda a: -matched(a).logpdf(residuals).sum(), bounds=(1, 9)).x,
    }
    for method, shape in shapes.items():
        sigma_v = matched(shape).args[2] / np.hypot(1, shape)
        assert Decomposition.of(residuals, np.ones(300), method) == pytest.approx((shape * sigma_v, sigma_v), rel=1e-4)


@pytest.mark.parametrize("decomposition", METHODS)
def test_skew_the_wrong_way_means_no_inefficiency(decomposition):
    X, y, _ = simulated(200, "cost", returns="constant", n=1)
    with pytest.warns(FitWarning, match="skewed the wrong way.*not that there is none"):
        model = StochasticFrontier(decomposition=decomposition).fit(X[:, :1], y)
    assert model.sigma_u_ == model.mean_inefficiency_ == 0
    assert model.sigma_v_ == pytest.approx(model.residuals_.std())
    assert (model.efficiency_ == 1).all()


def test_too_much_skew_leaves_no_noise():
    x, u = np.linspace(1, 2, 100), stats.expon.rvs(scale=0.3, size=100, random_state=0)
    for decomposition in "quasi-likelihood", "moments":
        with pytest.warns(FitWarning, match="no room is left for noise"):
            model = StochasticFrontier(returns="constant", decomposition=decomposition).fit(x[:, None], x * np.exp(-u))
        assert np.isfinite(model.efficiency_).all()
    assert model.sigma_v_ == 0
    assert model.sigma_u_ == pytest.approx(u.std() / stats.halfnorm.std(), rel=1e-4)
    np.testing.assert_allclose(model.inefficiency_, u - u.mean() + model.mean_inefficiency_, atol=1e-4)


@pytest.mark.parametrize("y", [[1.0, 3.0, 4.0], [2.0, 2.0, 2.0]])
def test_a_fit_through_every_firm_is_not_split(y):
    with pytest.warns(FitWarning, match="passes through every firm"):
        model = StochasticFrontier().fit([[1], [2], [3]], y)
    assert model.sigma_u_ == model.sigma_v_ == 0
    assert (model.efficiency_ == 1).all()


def test_an_additive_frontier_below_zero_gives_no_share():
    X, y, _ = simulated(100, error="additive", n=1)
    with pytest.warns(FitWarning, match="frontier is not positive"):
        model = StochasticFrontier(error="additive").fit(X[:, :1], y - 5)
    assert (model.efficiency_[model.predict(X[:, :1]) <= 0] == 0).all()
    assert 0.9 < model.efficiency_.max() < 1


def test_standard_errors_count_only_the_part_of_the_context_that_the_features_leave():
    rng = np.random.default_rng(0)
    x, noise, own = rng.uniform(1, 10, 400), rng.normal(0, 0.1, 400), rng.normal(0, 0.2, 400)
    Z = np.c_[np.log(x) + own, np.full(400, 0.1), x]
    with pytest.warns(FitWarning, match="effect of x2, x3 cannot be told"):
        model = StochasticFrontier(error="additive", linear_features=[1, 2, 3], tol=1e-2).fit(
            np.c_[x, Z], x + Z[:, 0] + noise
        )
    assert model.coef_stderr_ == pytest.approx([0.1 / 0.2 / np.sqrt(400), np.inf, np.inf], rel=0.2)


def test_standard_errors_cover_an_effect_that_goes_with_size():
    rng, scores = np.random.default_rng(0), []
    for _ in range(12):
        X = rng.uniform(1, 10, (60, 3))
        z = np.log(X).sum(axis=1) + rng.normal(0, 0.7, 60)
        y = X.prod(axis=1) ** 0.27 * np.exp(0.2 * z + rng.normal(0, 0.15, 60) - abs(rng.normal(0, 0.3, 60)))
        model = StochasticFrontier(linear_features=[3], tol=1e-2).fit(np.c_[X, z], y)
        scores.append((model.coef_[0] - 0.2) / model.coef_stderr_[0])
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_whole_weights_count_firms_and_others_are_relative():
    X, y, _ = simulated(50, n=1, effect=0.4)

    def estimates(*data):
        model = StochasticFrontier(linear_features=[1]).fit(*data)
        return model.coef_stderr_[0], model.skewness_pvalue_

    assert estimates(X, y, np.full(50, 1 / 50)) == pytest.approx(estimates(X, y), rel=0.02)
    assert estimates(X, y, np.full(50, 2)) == pytest.approx(estimates(np.r_[X, X], np.r_[y, y]), rel=0.02)


@pytest.mark.parametrize("count", [8, 30, 1000])
def test_the_skew_is_tested_as_scipy_does(count):
    errors = stats.skewnorm.rvs(1.5, size=count, random_state=count)
    expected = stats.skewtest(errors, alternative="greater").pvalue
    assert skewness_pvalue(errors, np.ones(count), count) == pytest.approx(expected)


def hints_of(X, y, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        StochasticFrontier(**options, tol=1e-2).fit(X, y)
    return " ".join(str(one.message) for one in caught)


def test_noise_alone_is_not_called_inefficiency_in_silence():
    rng = np.random.default_rng(0)
    draws = [rng.uniform(1, 10, (60, 2)) for _ in range(10)]
    said = [hints_of(X, X.prod(axis=1) ** 0.4 * np.exp(rng.normal(0, 0.2, 60))) for X in draws]
    assert sum("could be chance" in one or "wrong way" in one for one in said) >= 9
    X, y, _ = simulated(300)
    assert hints_of(X[:, :2], y) == ""


def test_a_fit_that_takes_up_the_noise_says_how_large_it_is():
    X, y, _ = simulated(100, n=5)
    spread = re.search(r"taken up much of the noise.*smooth function leaves (\S+)\. ", hints_of(X[:, :5], y))[1]
    assert float(spread) == pytest.approx(np.hypot(0.1, stats.halfnorm.std(scale=0.3)), rel=0.1)
    X, y, _ = simulated(80)
    assert "taken up" not in hints_of(
        X[:, :2], y**0.2 * np.sqrt((X[:, :2] - 0.999).prod(axis=1))
    )  # No polynomial fits.


@pytest.mark.parametrize(
    ("options", "power", "expected"),
    [
        ({"kind": "cost"}, 0.8, "cost frontier is convex.*economies of scale.*logarithms"),
        ({"kind": "production"}, 1.2, "production frontier is concave.*economies of scale"),
        ({"returns": "constant"}, 0.9, "scale are not constant"),
        ({}, -0.5, "fall with x0.*linear_features"),
    ],
)
def test_a_wrong_shape_is_named_and_the_skew_is_not_blamed(options, power, expected):
    rng, side = np.random.default_rng(0), 1 if options.get("kind") == "cost" else -1
    x = np.exp(rng.uniform(0, 7, (200, 1)))
    said = hints_of(
        x, x[:, 0] ** power * np.exp(side * abs(rng.normal(0, 0.2, 200)) + rng.normal(0, 0.05, 200)), **options
    )
    assert re.search(expected, said)
    assert "skewed" not in said


def test_slight_economies_of_scale_are_named_where_they_leave_every_firm_efficient():
    rng = np.random.default_rng(8)
    x, noise = np.exp(rng.uniform(0, 7, (100, 1))), np.exp(rng.normal(0, 0.3, 200)[100:])
    said = hints_of(x, x[:, 0] ** 0.88 * noise, kind="cost")
    assert re.search("shape is wrong.*every firm is scored as efficient.*economies of scale", said)
    assert "shape is wrong" not in hints_of(x, x[:, 0] * noise, kind="cost")


def test_a_multiplicative_frontier_is_not_negative_in_silence():
    model = StochasticFrontier().fit([[5], [6], [7], [8]], [1.0, 3.0, 3.5, 4.5])
    with pytest.warns(FitWarning, match="zero or negative at some of these rows"):
        assert model.predict([[1]])[0] < 0
    with warnings.catch_warnings(action="error"):
        model.predict([[5], [100]])


def test_the_quasi_likelihood_is_searched_despite_a_slightly_wrong_skew():
    firms = finnish()
    model = StochasticFrontier(kind="cost", decomposition="quasi-likelihood").fit(firms[OUTPUTS], firms["TOTEX"])
    residuals, shapes = model.residuals_, np.linspace(0, 3, 601)[:, None]
    scales = residuals.std() / stats.skewnorm.std(shapes)
    likelihoods = stats.skewnorm.logpdf(residuals, shapes, -scales * stats.skewnorm.mean(shapes), scales).sum(axis=1)
    assert stats.skew(residuals) < 0 < model.sigma_u_
    assert model.sigma_u_ / model.sigma_v_ == pytest.approx(shapes[likelihoods.argmax(), 0], abs=0.01)
