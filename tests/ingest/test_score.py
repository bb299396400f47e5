from fractions import Fraction

import dask.array as da
import numpy as np
import pytest

from dcvx import ConvexRegressor
from dcvx._ingest.score import Scores
from dcvx._problem.points import Sample
from tests.reference import bowl

X, Y = bowl(60, 2)
W = np.r_[np.zeros(10), np.random.default_rng(0).uniform(0, 2, 50)]


def exact_r_squared(*columns):
    y, predicted, weight = (np.array(list(map(Fraction, column))) for column in columns)
    return float(1 - weight @ (y - predicted) ** 2 / (weight @ (y - weight @ y / weight.sum()) ** 2))


@pytest.mark.parametrize(("fitted_at", "scored_at"), [(0, 0), (1e9, 1e9), (0, 1e9), (1e9, 0)])
def test_a_lazy_score_keeps_its_digits_wherever_y_lies(fitted_at, scored_at):
    model, y = ConvexRegressor().fit(X, Y + fitted_at), Y + scored_at
    found = model.score(da.from_array(X, (7, 2)), y, W)
    assert found == pytest.approx(exact_r_squared(y, model.predict(X), W), rel=1e-6)


@pytest.mark.parametrize(("error", "right"), [(0.0, 1.0), (0.5, 0.0)])
def test_a_constant_target_has_no_variance_from_rounding(error, right):
    batches = [Sample(X[:10], np.full(10, 0.1), weight) for weight in W.reshape(6, 10)]
    assert Scores.joined(Scores.of(batch, batch.y + error) for batch in batches).r_squared == right
