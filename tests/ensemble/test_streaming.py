"""Rows beyond the sample count, the result depends on the seed alone, and a fit resumes."""

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexEnsemble, MaxAffineRegressor
from dcvx._ensemble import fit, run

pytestmark = pytest.mark.usefixtures("small_sample")

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (4000, 2))
TRUTH = 2 * np.abs(X[:, 0]) + X[:, 1]
Y = TRUTH + 0.1 * RNG.normal(size=4000)
ESTIMATORS = pytest.mark.parametrize(
    "estimator", [ConvexEnsemble(cv=2), MaxAffineRegressor(2)], ids=["ensemble", "planes"]
)


def lazily(chunk):
    return da.from_array(X, (chunk, 2)), da.from_array(Y, chunk)


@ESTIMATORS
def test_every_row_counts(estimator):
    of_a_sample, of_all = (np.mean((estimator.fit(X[:rows], Y[:rows]).predict(X) - TRUTH) ** 2) for rows in (45, 4000))
    assert of_all < of_a_sample / 4
    assert "a sample of 45" in estimator.summary()


@ESTIMATORS
def test_neither_chunks_nor_order_nor_threads_matter(estimator):
    expected = estimator.fit(X[::-1], Y[::-1]).predict(X)
    with dask.config.set(num_workers=2):
        np.testing.assert_allclose(estimator.fit(*lazily(900)).predict(X), expected, atol=1e-7)


def test_the_seed_does():
    first, second = (ConvexEnsemble(cv=2, random_state=seed).fit(X[:30], Y[:30]) for seed in (0, 1))
    assert first.cv_score_ != second.cv_score_


def test_max_time_leaves_a_model_that_the_store_completes(tmp_path):
    with pytest.warns(ConvergenceWarning, match="max_time"):
        hurried = ConvexEnsemble(cv=2, max_time=1e-6, store=tmp_path).fit(X[:30], Y[:30])
    assert dcvx.load(tmp_path).weights_.to_dict() == {"line": 1.0}
    expected = ConvexEnsemble(cv=2).fit(X[:30], Y[:30]).predict(X)
    np.testing.assert_allclose(hurried.set_params(max_time=None).fit(X[:30], Y[:30]).predict(X), expected, atol=1e-9)
    with pytest.raises(dcvx.StoreError, match="cv is 2 there and 3 here"):
        hurried.set_params(cv=3).fit(X[:30], Y[:30])


def test_an_interrupted_pass_resumes_where_it_was(tmp_path, monkeypatch):
    expected, calls, sum_piece = ConvexEnsemble(cv=2).fit(X, Y).predict(X), [], run._sum_piece

    def fail_at_the_third(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise InterruptedError
        return sum_piece(*arguments)

    monkeypatch.setattr(run, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(run, "_sum_piece", fail_at_the_third)
    model = ConvexEnsemble(cv=2, store=tmp_path)
    with pytest.raises(InterruptedError):
        model.fit(*lazily(1000))
    monkeypatch.setattr(fit, "_fit", None)  # no member is fitted again
    for _ in range(2):  # the second time, the store has the answer
        np.testing.assert_allclose(model.fit(*lazily(1000)).predict(X), expected, atol=1e-7)
        assert len(calls) == 4 + 1


@pytest.mark.slow
def test_a_cluster_gives_the_same_ensemble(monkeypatch):
    monkeypatch.setattr("dcvx._ensemble.sampling.MOST_ROWS", 200)
    expected = ConvexEnsemble(cv=2).fit(X, Y).predict(X)
    with dcvx.local_cluster(1, threads_per_worker=2) as client:
        np.testing.assert_allclose(ConvexEnsemble(cv=2).fit(*lazily(700)).predict(X), expected, atol=1e-7)
        names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
    assert {"fit-member", "sum-rows"} <= names
