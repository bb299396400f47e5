import numpy as np
import pytest
from matplotlib.figure import Figure

from dcvx import ConvexRegressor, StochasticFrontier, plot
from tests.frontier.firms import simulated


def axes():
    return Figure().add_subplot()


@pytest.mark.parametrize(("kind", "error"), [("production", "multiplicative"), ("cost", "additive")])
def test_the_pictures_show_the_firms_and_the_estimates(kind, error):
    X, y, _ = simulated(100, kind, error, n=1, effect=0.3)
    model = StochasticFrontier(kind=kind, error=error, linear_features=[1], tol=1e-2).fit(X, y)

    def dots(draw):
        return np.sort(draw(model, axes()).collections[0].get_offsets().data, axis=0)

    np.testing.assert_allclose(dots(plot.frontier), np.sort(np.c_[model.predict(X), y], axis=0))
    np.testing.assert_allclose(dots(plot.residuals)[:, 1], np.sort(model.residuals_))
    np.testing.assert_allclose(plot.efficiencies(model, axes()).lines[0].get_ydata(), np.sort(model.efficiency_)[::-1])
    density, frontier = plot.residual_distribution(model, axes()).lines
    x, height = density.get_data()
    assert np.trapezoid(height, x) == pytest.approx(1, abs=0.02)
    assert np.sign(x @ height / height.sum() - x[height.argmax()]) == -np.sign(frontier.get_xdata()[0])
    assert frontier.get_xdata()[0] == (-1 if kind == "cost" else 1) * model.mean_inefficiency_


def test_other_models_have_no_frontier_to_draw():
    with pytest.raises(ValueError, match="for a StochasticFrontier, and the model is a ConvexRegressor"):
        plot.efficiencies(ConvexRegressor().fit([[0], [1]], [0, 1]), axes())
