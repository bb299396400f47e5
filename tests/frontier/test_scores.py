import numpy as np
import pytest
from scipy import integrate, optimize, stats

from dcvx import FitWarning, StochasticFrontier
from dcvx._frontier.decomposition import METHODS, Decomposition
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


def test_standard_errors_are_those_of_a_regression_on_the_context():
    X, y, _ = simulated(80, effect=0.4)
    Z = np.c_[X[:, 2], np.arange(80) % 2, np.full(80, 0.1)]
    with pytest.warns(FitWarning, match="effect of x4 cannot be told"):
        model = StochasticFrontier(linear_features=[2, 3, 4]).fit(np.c_[X[:, :2], Z], y)
    design = np.c_[Z[:, :2], np.ones(80)]
    variances = np.linalg.inv(design.T @ design).diagonal() * (model.residuals_ @ model.residuals_) / 77
    np.testing.assert_allclose(model.coef_stderr_, [*np.sqrt(variances[:2]), np.inf])
