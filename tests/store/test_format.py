"""Stores of every format version keep opening. Never rewrite a released version's fixture."""

import shutil
from itertools import product

import numpy as np
import pytest

import dcvx
from dcvx._store.root import FORMAT_VERSION
from tests.reference import ROOT, assert_certified

X = np.array([[i % 4, (i * i) % 7] for i in range(12)], float)
Y = np.array([3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0, 6.0, 5.0, 3.0, 5.0, 8.0])


@pytest.fixture(params=product(range(1, FORMAT_VERSION + 1), ["alcc-newton", "papg", "shards"]), ids=str)
def store(request, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-{}-{}.zip".format(*request.param), tmp_path)
    return tmp_path


def test_a_stored_fit_opens_whole(store):
    model = dcvx.load(store)
    assert_certified(model, X, Y)
    np.testing.assert_allclose(model.predict(X), model.fitted_, atol=1e-9)
    assert model.to_xarray().gap[-1] == model.report_.gap


def test_a_stored_fit_carries_on(store):
    stored, events = dcvx.load(store), []
    model = dcvx.load(store).set_params(store=store, tol=stored.tol / 10, callback=events.append).fit(X, Y)
    assert_certified(model, X, Y)
    assert events[0].iteration == stored.n_iter_ + 1
