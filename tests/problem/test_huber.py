import numpy as np
import pytest
import scipy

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


@pytest.mark.parametrize("wild", [1e3, 1e9])
def test_a_far_target_does_not_set_the_threshold(wild):
    X, y = bowl(40, 2)
    at, ones = (X**2).sum(axis=1).argmin(), np.ones(40)
    model = ConvexRegressor(loss="huber", delta=0.3).fit(X, np.where(np.arange(40) == at, wild, y))
    # Beyond the threshold its distance does not matter, so a target that is not far gives the same fit.
    near = np.where(np.arange(40) == at, y.max() + 3 * y.std(), y)
    same = ConvexRegressor(loss="huber", delta=0.3 * np.delete(y, at).std() / near.std(), tol=1e-7).fit(X, near)
    Model(same, X, X[:, :0], near, ones).assert_certified()
    np.testing.assert_allclose(model.fitted_, same.fitted_, atol=0.02 * y.std())
    assert model.report_.status == "optimal"


def test_a_store_keeps_a_threshold_that_a_far_target_set(tmp_path, monkeypatch):
    X, y = bowl(40, 2)
    y[(X**2).sum(axis=1).argmin()] = 100.0
    with monkeypatch.context() as release:  # The earlier releases counted every target in the spread.
        release.setattr("dcvx._problem.scaling._FAR", np.inf)
        with pytest.warns(match="max_iter"):
            ConvexRegressor(loss="huber", delta=0.1, max_iter=2, store=tmp_path).fit(X, y)
    ConvexRegressor(loss="huber", delta=0.1, store=tmp_path).fit(X, y)
    model, threshold = dcvx.load(tmp_path), 0.1 * y.std()
    losses = scipy.special.huber(threshold, model.predict(X) - y)
    penalty = model.gamma / 2 * np.sum((model.slopes_ * X.std(axis=0)) ** 2)
    assert model.report_.objective == pytest.approx(losses.sum() + penalty, rel=1e-6)
    assert model.report_.status == "optimal"
