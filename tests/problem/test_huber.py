import numpy as np
import pytest

import dcvx
from dcvx import ConvexRegressor
from tests.problem.reference import Model
from tests.problem.test_against_cvxpy import problem
from tests.reference import bowl

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize(
    ("names", "delta"),
    [((), 0.1), ((), 0.01), (("linear",), 0.05), (("bounds", "lipschitz", "linear", "homogeneous"), 0.2)],
)
def test_it_agrees_with_cvxpy(names, delta):
    model, X, Z, y, w = problem(names, len(names) + 1)
    reference = Model(model.set_params(loss="huber", delta=delta).fit(np.c_[X, Z], y, w), X, Z, y, w)
    assert np.abs(model.fitted_ - y).max() > delta * y.std()
    assert model.report_.objective == pytest.approx(reference.optimum(), rel=1e-6)
    reference.assert_certified()


def test_it_resists_outliers_and_is_stored(tmp_path):
    X, y = bowl(300, 2, noise=0.05)
    truth = (X**2).sum(axis=1)
    y[truth < 0.1] += np.resize([0, 0, 10], (truth < 0.1).sum())
    robust, plain = ConvexRegressor(loss="huber", delta=0.05, store=tmp_path).fit(X, y), ConvexRegressor().fit(X, y)
    assert np.abs(robust.fitted_ - truth).mean() < np.abs(plain.fitted_ - truth).mean() / 3
    assert (dcvx.load(tmp_path).delta, dcvx.load(tmp_path).summary()) == (0.05, robust.summary())
    with pytest.raises(dcvx.StoreError, match=r"delta is 0\.05 there"):
        robust.set_params(delta=1).fit(X, y)
