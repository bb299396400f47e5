"""The shape and the bounds on the slopes hold everywhere, whatever the data."""

import numpy as np
import pytest

from dcvx import ConvexEnsemble, MaxAffineRegressor
from dcvx._ensemble.members import STAGES, Training
from dcvx._ensemble.sampling import Data

# Free, increasing, decreasing, two-sided, away from zero, and fixed.
BOXES = np.array([(-np.inf, np.inf), (0, np.inf), (-np.inf, 0), (-0.5, 0.5), (0.2, 1.0), (0.3, 0.3)])


def random_problem(seed, rows):
    """The data ignore the box, and have heavy tails."""
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, (rows, 3))
    y = np.abs(X @ rng.normal(size=(3, 2))).sum(axis=1) + X[:, 0] + 0.3 * rng.standard_t(3, rows)
    return X, y, *np.roll(BOXES, 2 * seed, axis=0)[:3].T


def assert_convex_within(values, gradients, low, high):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 2000, 3)) * 10 ** rng.uniform(-1, 6, (2, 2000, 1))
    at_a, at_b, slopes = values(a), values(b), gradients(a)
    rounding = 1e-11 * (1 + abs(a).sum(axis=1) + abs(b).sum(axis=1))
    assert np.all(values((a + b) / 2) <= (at_a + at_b) / 2 + rounding)
    assert np.all(at_a + np.sum(slopes * (b - a), axis=1) <= at_b + rounding)
    for feature in range(3):  # from the values, as the gradients are clipped
        step = abs(b[:, feature])
        rise = values(a + step[:, None] * np.eye(3)[feature]) - at_a
        assert np.all((low[feature] * step - rounding <= rise) & (rise <= high[feature] * step + rounding))


@pytest.mark.parametrize("seed", range(3))
def test_every_member_is_convex_and_keeps_to_the_box(seed):
    X, y, low, high = random_problem(seed, 60)
    training = Training(Data(X, y, np.ones(60), low, high), fitted := {}, np.random.default_rng(0))
    for member in [member for stage in STAGES for member in stage]:
        fitted[member.name] = function = member.fit(training)
        assert_convex_within(function.values, function.gradients, low, high)


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("estimator", [ConvexEnsemble(cv=2), MaxAffineRegressor(4)], ids=["ensemble", "planes"])
@pytest.mark.parametrize(("seed", "sign", "rows"), [(0, 1, 20), (1, -1, 300), (2, -1, 40), (2, 1, 300)])
def test_a_model_has_its_shape_and_bounds_far_from_the_data(estimator, seed, sign, rows):
    X, y, low, high = random_problem(seed, rows)
    bounds = (low, high) if sign > 0 else (-high, -low)
    model = estimator.set_params(shape="convex" if sign > 0 else "concave", slope_bounds=bounds).fit(X + 5, sign * y)
    assert_convex_within(lambda X: sign * model.predict(X), lambda X: sign * model.gradient(X), low, high)
    slopes = model.planes()[1]
    assert np.all((bounds[0] <= slopes) & (slopes <= bounds[1]))
