from itertools import combinations

import numpy as np
import pytest

from dcvx import ConvexRegressor
from tests.problem.reference import Model

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
PIECES = {
    "bounds": {"slope_bounds": ([0.1, -0.03], [1.5, None])},
    "lipschitz": {"lipschitz": 1.0},
    "quantile": {"loss": "quantile", "tau": 0.8},
    "expectile": {"loss": "expectile", "tau": 0.1},
    "linear": {"linear_features": [2, 3]},
    "homogeneous": {"homogeneous": True},
}
COMBINATIONS = [
    names for count in (1, 2, 5) for names in combinations(PIECES, count) if not {"quantile", "expectile"} <= set(names)
]


def problem(names, seed):
    """Each seed also varies the shape, the monotonicity, the weights, the ties and the standardisation."""
    rng, rows = np.random.default_rng(seed), 24
    sign, X = rng.choice([1, -1]), rng.uniform(0.2, 2, (rows, 2)) * [1, 20]
    X[: 6 * (seed % 2)] = X[6 : 6 + 6 * (seed % 2)]
    Z = np.c_[rng.normal(3, 2, rows), rng.random(rows) < 0.4] if "linear" in names else np.zeros((rows, 0))
    y = X[:, 0] + sign * ((X / [1, 20] - 1) ** 2).sum(1) + Z.sum(1) + 0.3 * rng.normal(size=rows)
    w = rng.uniform(0.3, 3, rows) if rng.random() < 0.5 else np.ones(rows)
    options = {key: value for name in names for key, value in PIECES[name].items()}
    options |= {"shape": "convex" if sign > 0 else "concave", "standardize": bool(rng.random() < 0.7)}
    options |= {"monotonic_cst": [int(rng.integers(2)), 0], "gamma": rng.choice([1e-1, 1e-3])}
    return ConvexRegressor(**options, tol=1e-7), X, Z, y, w


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_each_model_alone_and_combined(names, seed):
    model, X, Z, y, w = problem(names, 2 * COMBINATIONS.index(names) + seed)
    reference = Model(model.fit(np.c_[X, Z], y, w), X, Z, y, w)
    assert model.report_.objective == pytest.approx(reference.optimum(), rel=1e-6)
    reference.assert_certified()
    np.testing.assert_allclose(model.predict(np.c_[X, Z]), model.fitted_, atol=1e-8)
