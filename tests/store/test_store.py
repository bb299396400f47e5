import json
import shutil
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor, StoreError
from dcvx._dataflow.graph import Runner
from tests.reference import assert_certified, bowl

X, Y = bowl(22, 3)
X[5] = X[2]
FRAME = pd.DataFrame(X, columns=["a", "b", "ç"])
OPTIONS = {"gamma": 0.5, "monotonic_cst": [1, 0, 0], "block_size": 8, "tol": 1e-3}


class InterruptionError(Exception):
    pass


def stop_at(iteration):
    def callback(event):
        if event.iteration == iteration:
            raise InterruptionError

    return callback


@pytest.fixture(scope="module", params=["alcc-newton", "papg"])
def original(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.zarr"
    return ConvexRegressor(**OPTIONS, method=request.param, store=path).fit(FRAME, Y)


@pytest.fixture
def path(original, tmp_path):
    """A copy of a finished store, for tests that change it."""
    return shutil.copytree(original.store, tmp_path / "copy [1].zarr")


def again(original, path, **changes):
    return ConvexRegressor(**original.get_params() | {"store": path} | changes)


def assert_equal_models(one, other):
    assert one.report_ == other.report_
    xr.testing.assert_identical(one.to_xarray(), other.to_xarray())
    np.testing.assert_array_equal(one.predict(2 * X), other.predict(2 * X))
    np.testing.assert_array_equal(one.multipliers_.toarray(), other.multipliers_.toarray())


def test_a_store_changes_nothing_about_the_fit(original):
    assert_certified(original, X, Y)
    np.testing.assert_array_equal(again(original, None).fit(FRAME, Y).fitted_, original.fitted_)


def test_load_opens_a_finished_store(original):
    loaded = dcvx.load(original.store)
    assert_equal_models(loaded, original)
    assert loaded.get_params() == original.get_params() | {"store": None}


@pytest.mark.parametrize("stored", [True, False])
def test_save_writes_a_whole_store_and_can_be_repeated(original, path, tmp_path, stored):
    model = dcvx.load(path) if stored else again(original, None).fit(FRAME, Y)
    model.save(tmp_path / "new" / "saved.zarr")
    model.save(tmp_path / "new" / "saved.zarr")
    assert_equal_models(dcvx.load(tmp_path / "new" / "saved.zarr"), model)
    shutil.rmtree(path)
    assert_certified(dcvx.load(tmp_path / "new" / "saved.zarr"), X, Y)


@pytest.mark.parametrize("data", [(X[:1], Y[:1]), (np.ones((3, 2)), Y[:3])], ids=["one row", "all tied"])
def test_a_fit_of_one_point_is_stored(method, tmp_path, data):
    ConvexRegressor(method=method, store=tmp_path).fit(*data)
    assert_certified(dcvx.load(tmp_path), *data)


def test_a_store_can_be_a_url(original):
    url = f"memory://dcvx-{original.method}/fit.zarr"
    assert_equal_models(again(original, url).fit(FRAME, Y), dcvx.load(url))


@pytest.mark.filterwarnings("error")
def test_xarray_opens_the_fit_and_there_are_no_pickles(original):
    xr.testing.assert_equal(xr.open_zarr(original.store, consolidated=False).load(), original.to_xarray())
    types = {json.loads(file.read_text()).get("data_type") for file in original.store.rglob("zarr.json")}
    assert types == {None, "float64", "int64", "uint8", "string"}


def test_observations_are_chunked_by_block_and_theta_is_read_by_pair(original):
    assert zarr.open_array(original.store / "observations" / "x", mode="r").chunks == (8, 3)
    pairs = [dcvx.read_multipliers(original.store, i, j) for i, j in product(range(3), repeat=2)]
    np.testing.assert_array_equal(sum(pairs).toarray(), original.multipliers_.toarray())
    assert sum(pair.nnz > 0 for pair in pairs) > 3
    assert all(len({*pair.nonzero()[0]}) <= 8 >= len({*pair.nonzero()[1]}) for pair in pairs)
    with pytest.raises(ValueError, match="numbered 0 to 2"):
        dcvx.read_multipliers(original.store, 0, 3)


def test_old_generations_are_removed(original):
    assert len([entry for entry in (original.store / "theta").iterdir() if entry.is_dir()]) <= 3
    assert len([entry for entry in (original.store / "checkpoints").iterdir() if entry.is_dir()]) == 1


def test_a_finished_fit_returns_at_once(original, path, contents):
    before = contents(path)
    assert_equal_models(again(original, path, callback=pytest.fail).fit(FRAME, Y), original)
    assert contents(path) == before


def test_a_tighter_tol_carries_on(original, path):
    events = []
    model = again(original, path, tol=2e-4, callback=events.append).fit(FRAME, Y)
    assert_certified(model, X, Y)
    assert events[0].iteration == original.n_iter_ + 1
    assert_equal_models(dcvx.load(path), model)


@pytest.mark.parametrize("iteration", [1, 4])
def test_an_interrupted_fit_resumes_from_its_last_iteration(original, tmp_path, iteration):
    with pytest.raises(InterruptionError):
        again(original, tmp_path, callback=stop_at(iteration)).fit(FRAME, Y)
    with pytest.raises(StoreError, match="has not finished"):
        dcvx.load(tmp_path)
    events = []
    assert_certified(again(original, tmp_path, callback=events.append).fit(FRAME, Y), X, Y)
    uninterrupted = original.to_xarray().lower_bound
    assert (events[0].iteration, events[0].lower_bound) == (iteration + 1, uninterrupted[iteration])


def test_the_path_to_gamma_zero_resumes(tmp_path):
    whole = ConvexRegressor(gamma=0, tol=1e-2).fit(X, Y)
    with pytest.warns(ConvergenceWarning):
        ConvexRegressor(gamma=0, tol=1e-2, store=tmp_path, max_iter=whole.n_iter_ - 2).fit(X, Y)
    resumed = ConvexRegressor(gamma=0, tol=1e-2, store=tmp_path).fit(X, Y)
    assert_certified(resumed, X, Y)
    assert resumed.report_.gamma == whole.report_.gamma


def test_running_every_graph_twice_does_no_harm(original, tmp_path, monkeypatch):
    hold, repeated = Runner.hold, set()

    def hold_twice(runner, graph, wanted):
        repeated.update(name for name, *_ in graph.tasks)
        hold(runner, graph, wanted)
        return hold(runner, graph, wanted)

    monkeypatch.setattr("dcvx._solvers.papg.costs.chunk_count", lambda *_: 2)  # One chunk needs no graph.
    once = again(original, None).fit(FRAME, Y)
    monkeypatch.setattr(Runner, "hold", hold_twice)
    twice = again(original, tmp_path).fit(FRAME, Y)
    np.testing.assert_array_equal(twice.multipliers_.toarray(), once.multipliers_.toarray())
    assert {"papg": "alcc-block", "alcc-newton": "newton-steps"}[original.method] in repeated


@pytest.mark.parametrize(
    ("changes", "data", "message"),
    [
        ({}, (FRAME, Y + 1), "the values of y differ"),
        ({}, (FRAME[::-1], Y), "the values of X differ"),
        ({}, (FRAME, Y, np.full(22, 2)), "the values of weights differ"),
        ({"gamma": 0.2}, (FRAME, Y), "gamma is 0.5 there and 0.2 here"),
        ({"shape": "concave"}, (FRAME, Y), "shape is 'convex' there"),
        ({"block_size": 5}, (FRAME, Y), "block_size is 8 there"),
    ],
)
def test_the_store_of_another_fit_is_refused_and_left_alone(original, path, contents, changes, data, message):
    before = contents(path)
    with pytest.raises(StoreError, match=message):
        again(original, path, **changes).fit(*data)
    assert contents(path) == before


@pytest.mark.parametrize("kind", ["folder", "owner", "file", "zarr group"])
def test_what_is_not_a_store_is_never_written_to(original, tmp_path, contents, kind):
    path = tmp_path / "mine"
    if kind == "zarr group":
        zarr.create_group(path)
    else:
        file = path if kind == "file" else path / kind / "thesis.txt"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("years of work")
    before = contents(tmp_path)
    for use in (lambda: again(original, path).fit(FRAME, Y), lambda: original.save(path), lambda: dcvx.load(path)):
        with pytest.raises(StoreError, match="not a dcvx store"):
            use()
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(path):
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["format_version"] += 1
    (path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(StoreError, match="Upgrade dcvx"):
        dcvx.load(path)


@pytest.mark.parametrize("damage", ["missing", "truncated", "corrupt"])
def test_damage_to_any_chunk_is_an_error_or_changes_nothing(original, path, damage):
    errors = 0
    for chunk in [file for file in path.rglob("*") if file.is_file() and file.name.isdigit()]:
        good = chunk.read_bytes()
        half = len(good) // 2
        if damage == "missing":
            chunk.unlink()
        else:
            chunk.write_bytes(
                good[:half] + (b"" if damage == "truncated" else bytes([good[half] ^ 1]) + good[half + 1 :])
            )
        try:
            assert_equal_models(dcvx.load(path), original)
        except StoreError:
            errors += 1
        chunk.write_bytes(good)
    assert errors > 15


def test_a_damaged_checkpoint_is_named(original, path):
    next((path / "checkpoints").glob("*/c/0")).unlink()
    with pytest.raises(StoreError, match="checkpoints/"):
        again(original, path, tol=1e-5).fit(FRAME, Y)


def test_a_loaded_model_can_be_saved_over_its_own_store(original, path):
    model = dcvx.load(path)
    model.save(path)
    assert_equal_models(model, original)
    assert_equal_models(dcvx.load(path), original)


@pytest.mark.parametrize("method", ["alcc-newton", "papg"])
def test_a_loaded_model_can_be_saved_after_its_store_has_gone(method, tmp_path):
    fitted = ConvexRegressor(**OPTIONS, method=method, store=tmp_path / "first").fit(X, Y)
    model = dcvx.load(tmp_path / "first")
    shutil.rmtree(tmp_path / "first")
    with pytest.warns(UserWarning, match="multipliers has changed, so they are not saved"):
        model.save(tmp_path / "second")
    saved = dcvx.load(tmp_path / "second")
    np.testing.assert_array_equal(saved.predict(X), fitted.predict(X))
    with pytest.raises(ValueError, match="store was gone"):
        _ = saved.multipliers_


@pytest.mark.parametrize("loss", ["squared", "quantile", "expectile"])
def test_what_has_changed_is_named_and_nothing_else(loss, tmp_path):
    with pytest.raises(InterruptionError):
        ConvexRegressor(loss=loss, store=tmp_path, callback=stop_at(1)).fit(X, Y)
    for changes, data, named in (
        ({}, (X, Y + 1), "the values of y differ"),
        ({}, (X + 1, Y), "the values of X differ"),
        ({"loss": "quantile" if loss == "squared" else "squared"}, (X, Y), "loss is [^;]* here"),
    ):
        with pytest.raises(StoreError, match=rf"another fit: {named}\. It was left"):
            ConvexRegressor(**{"loss": loss} | changes, store=tmp_path).fit(*data)
