"""However a second save ends, the store holds one of the two models, whole."""

import errno
import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore

import dcvx
from dcvx import ConvexRegressor
from dcvx._store.root import Root
from tests.reference import bowl

X, Y = bowl(12, 2)


@pytest.fixture(scope="module")
def models():
    return [ConvexRegressor(gamma=0.5, tol=tol).fit(X, Y) for tol in (1e-1, 1e-6)]


def which(path, models):
    loaded = dcvx.load(path)
    (at,) = (at for at, model in enumerate(models) if model.report_ == loaded.report_)
    xr.testing.assert_identical(loaded.to_xarray(), models[at].to_xarray())
    np.testing.assert_array_equal(loaded.predict(2 * X), models[at].predict(2 * X))
    np.testing.assert_array_equal(loaded.multipliers_.toarray(), models[at].multipliers_.toarray())
    return at


def test_a_kill_leaves_a_whole_model_and_the_next_save_tidies_up(models, tmp_path, monkeypatch):
    """A copy of the folder is what a kill at that moment would leave. Most is amiss just before a commit."""
    path, left, commit, write = tmp_path / "fit", [], Root.commit, LocalStore.set
    models[0].save(path)

    def keep_copy():
        left.append(shutil.copytree(path, tmp_path / str(len(left))))

    async def copy_midway(store, key, value):
        if key == "planes/slopes/c/0/0":
            keep_copy()
        await write(store, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(Root, "commit", lambda root, **pointers: (keep_copy(), commit(root, **pointers), keep_copy()))
        patch.setattr(LocalStore, "set", copy_midway)
        models[1].save(path)
    assert [which(copy, models) for copy in left] == [0, 1, 1, 1, 1]
    models[0].save(left[2])
    assert which(left[2], models) == 0
    assert not (left[2] / "packed").exists()
    xr.testing.assert_equal(xr.open_zarr(left[2], consolidated=False).load(), models[0].to_xarray())


def test_a_full_disk_leaves_the_first_model(models, tmp_path, monkeypatch):
    write = LocalStore.set

    async def full(store, key, value):
        if len(value) > 200 and "/c/" in key and not key.startswith("theta"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await write(store, key, value)

    models[0].save(tmp_path)
    before = json.loads((tmp_path / "zarr.json").read_text())
    monkeypatch.setattr(LocalStore, "set", full)
    with pytest.raises(OSError, match="No space left"):
        models[1].save(tmp_path)
    assert which(tmp_path, models) == 0
    assert json.loads((tmp_path / "zarr.json").read_text()) == before
    xr.testing.assert_equal(xr.open_zarr(tmp_path, consolidated=False).load(), models[0].to_xarray())
