"""Rows of one Dask frame stay together, whatever has been done to it."""

import itertools
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx import ConvexRegressor, ConvexRegressorCV
from dcvx._dataflow.graph import Runner
from dcvx._io.lazy import rows_of
from dcvx._problem.points import Sample

RNG = np.random.default_rng(0)
KEYS = RNG.permutation(120)
TABLE = pd.DataFrame({"a": KEYS % 5.0, "b": KEYS // 5 % 4.0, "key": KEYS, "group": KEYS % 7})
TABLE = TABLE.assign(y=TABLE.a**2 + 10 * TABLE.b**2, w=1 + TABLE.a + 5 * TABLE.b)
MOVES = {
    "shuffle": lambda frame: frame.shuffle("key"),
    "merge": lambda frame: frame.merge(dd.from_pandas(TABLE[["key"]].assign(extra=1), npartitions=3), on="key"),
    "sort": lambda frame: frame.sort_values("group"),
    "index": lambda frame: frame.set_index("group"),
}
FORMS = {
    "frames": lambda frame: (frame[["a", "b"]], frame.y, frame.w),
    "arrays": lambda frame: (frame[["a", "b"]].values, frame.y.values, frame.w.values),
    "mixed": lambda frame: (frame[["a", "b"]], frame.y.to_dask_array(lengths=True), frame.w.values),
}


def lazy():
    return dd.from_pandas(TABLE, npartitions=4)


def read(*parts):
    waves = rows_of(*parts, None).each("read", lambda: list, Runner(2), 0)
    return Sample.joined([sample for wave in waves for piece in wave for sample in piece])


def assert_together(sample):
    a, b = sample.X.T
    assert len(a) == len(TABLE)
    np.testing.assert_array_equal([sample.y, sample.weight], [a**2 + 10 * b**2, 1 + a + 5 * b])


@pytest.fixture(autouse=True)
def _no_warnings():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The (rows|index)|Some of X")
        yield


@pytest.mark.parametrize(
    ("move", "form"), [*((move, "frames") for move in MOVES), ("merge", "arrays"), ("index", "mixed")]
)
def test_rows_stay_together(move, form):
    assert_together(read(*FORMS[form](MOVES[move](lazy()))))


def test_a_shuffle_through_files_has_the_order_of_one_through_tasks():
    expected = lazy().shuffle("key", shuffle_method="tasks").compute()
    np.testing.assert_array_equal(read(*FORMS["arrays"](lazy().shuffle("key", shuffle_method="disk"))).y, expected.y)


def test_every_pass_sees_one_shuffle_and_a_store_knows_it_again(tmp_path):
    calls = []

    def source(part):
        calls.append(part)
        return TABLE[part::6]

    frame = dd.from_map(source, range(6), meta=TABLE[:0], enforce_metadata=False).shuffle("key")
    X, y, weight = FORMS["frames"](frame)
    search = ConvexRegressorCV(gammas=[1e-3], cv=2, max_points=15, store=tmp_path)
    with dask.config.set(num_workers=1):  # so that there are many waves
        model = search.fit(X, y, weight)
    assert sorted(calls) == list(range(6))
    plain = ConvexRegressorCV(gammas=[1e-3], cv=2, max_points=15).fit(TABLE[["a", "b"]], TABLE.y, TABLE.w)
    np.testing.assert_allclose(model.cv_errors_, plain.cv_errors_, rtol=1e-6)
    np.testing.assert_allclose(model.fitted_, model.predict(X).compute(), atol=1e-9)
    assert model.score(X, y, weight) == pytest.approx(plain.score(TABLE[["a", "b"]], TABLE.y, TABLE.w))
    assert dcvx.load(tmp_path).report_ == search.fit(X, y, weight).report_


def test_rows_in_a_new_order_at_each_reading_stay_together_and_the_user_is_told():
    seeds = itertools.count()
    frame = lazy().map_partitions(lambda part: part.sample(frac=1, random_state=next(seeds)), meta=TABLE[:0])
    assert_together(read(*FORMS["frames"](frame)))
    with pytest.warns(UserWarning, match="The rows came in another order"):
        ConvexRegressor().fit(*FORMS["frames"](frame))


def test_a_target_that_was_computed_apart_gets_a_warning():
    frame = lazy().shuffle("key")
    with pytest.warns(UserWarning, match="Some of X, y and sample_weight come from a shuffled"):
        rows_of(frame[["a", "b"]], frame.y.compute().to_numpy(), None, None)


@pytest.mark.slow
def test_rows_stay_together_on_a_cluster():
    with dcvx.local_cluster(2):
        for move, form in [("merge", "arrays"), ("index", "frames")]:
            X, y, weight = FORMS[form](MOVES[move](lazy()))
            assert ConvexRegressor(gamma=1e-6).fit(X, y, weight).score(X, y, weight) > 0.9999
        X, y, weight = FORMS["frames"](lazy().shuffle("key").persist())
        model = ConvexRegressor(gamma=1e-6).fit(X, y, weight)
        np.testing.assert_allclose([model.fitted_, model.predict(X).compute()], [y.compute()] * 2, atol=0.01)
