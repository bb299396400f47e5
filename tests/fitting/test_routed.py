"""Fits whose points are routed to chunks in a store, and are whole in no process."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dcvx
from dcvx import ConvexRegressor
from dcvx._cli import main
from dcvx._ingest import routing
from dcvx._model.routed import RoutedModel
from dcvx._solvers.papg import costs
from dcvx._store.generations import StoredPart
from dcvx._store.store import Store
from tests.problem.reference import Model
from tests.reference import Statement, assert_certified, bowl

pytestmark = [pytest.mark.usefixtures("little_memory", "one_thread"), pytest.mark.filterwarnings("ignore:Solution may")]
X, Y = bowl(90, 2)
OPTIONS = {"method": "papg", "block_size": 30, "gamma": 0.03, "tol": 1e-2}
MODELS = {
    "monotone": {"monotonic_cst": [1, 0], "shape": "concave"},
    "slope bounds": {"slope_bounds": ([0.1, None], [1.5, 0.03])},
    "lipschitz": {"lipschitz": 1.0},
    "homogeneous": {"homogeneous": True},
    "expectile": {"loss": "expectile", "tau": 0.8},
}


def routed_fit(*data, **options):
    model = ConvexRegressor(**OPTIONS | options).fit(*data)
    assert isinstance(model._model, RoutedModel)
    assert len(model._model.data.chunks) >= 3
    return model


@pytest.mark.parametrize("name", MODELS)
def test_each_model_is_certified_with_weights_and_ties(name, monkeypatch):
    monkeypatch.setattr(costs, "must_spill", lambda *_: False)  # Spilling is the same for every model, and slow.
    rng = np.random.default_rng(list(MODELS).index(name))
    X, w = rng.uniform(0.2, 2, (76, 2)) * [1, 20], rng.uniform(0.3, 3, 76)
    X[:6] = X[-6:]
    sign = -1 if name == "monotone" else 1
    y = X[:, 0] + sign * ((X / [1, 20] - 1) ** 2).sum(axis=1) + 0.3 * rng.normal(size=76)
    model = routed_fit(X, y, w, **MODELS[name], block_size=24)
    assert model.report_.n_points == 70
    Model(model, X, np.zeros((76, 0)), y, w).assert_certified()


def test_a_stored_fit_answers_as_the_maximum_of_its_planes_without_being_gathered(tmp_path, monkeypatch, capsys):
    w, store = np.r_[0.0, np.ones(89)], tmp_path / "fit"
    lazy = da.from_array(X, chunks=(25, 2)), da.from_array(Y, chunks=25), da.from_array(w, chunks=25)
    with monkeypatch.context() as patch:
        patch.setattr(RoutedModel, "whole", pytest.fail)
        routed_fit(*lazy, store=store)
        model, new = dcvx.load(store), np.random.default_rng(1).uniform(-1.5, 1.5, (200, 2))
        fitted, slopes = model.fitted_.compute(), model.slopes_.compute()
        heights = fitted + new @ slopes.T - (slopes * X).sum(axis=1)
        np.testing.assert_allclose(model.predict(new), heights.max(axis=1), atol=1e-9)
        np.testing.assert_allclose(model.gradient(new), slopes[heights.argmax(axis=1)], atol=1e-7)
        assert model.score(X, Y) == pytest.approx(1 - np.mean((fitted - Y) ** 2) / Y.var())
        assert np.abs(model.compress(0.05).predict(X[1:]) - fitted[1:]).max() <= 0.05
        assert main(["info", str(store)]) == 0
        assert f"{model.score(X[1:], Y[1:]):.3f}"[:4] in capsys.readouterr().out
        assert main(["report", str(store), f"--out={tmp_path / 'report.html'}"]) == 0
        pairs = [dcvx.read_multipliers(store, i, j) for i in range(3) for j in range(3)]

    optimum, _ = Statement(model, X[1:], Y[1:]).solve(model.gamma)
    assert model.report_.lower_bound <= optimum <= model.report_.objective <= optimum * (1 + 2 * model.tol)
    np.testing.assert_array_equal(sum(pairs).toarray(), model.multipliers_.toarray())
    np.testing.assert_array_equal(xr.open_zarr(store, consolidated=False)["fitted"], fitted)
    model.save(tmp_path / "copy")
    for other in (dcvx.load(tmp_path / "copy"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.predict(new), model.predict(new), rtol=1e-14)
        np.testing.assert_array_equal(other.multipliers_.toarray(), model.multipliers_.toarray())


def test_the_driver_reads_no_part_while_it_iterates(tmp_path, monkeypatch):
    """Parts are read only inside tasks, which here are the calls that a runner makes."""
    depth, outside, read, hold = [], [], StoredPart.read, routing.Runner.hold

    def holding(*given):
        depth.append(None)
        try:
            return hold(*given)
        finally:
            depth.pop()

    monkeypatch.setattr(routing.Runner, "hold", holding)
    monkeypatch.setattr(StoredPart, "read", lambda part: (depth or outside.append(part), read(part))[1])
    counts = []
    routed_fit(X, Y, store=tmp_path, tol=0.1, callback=lambda _: counts.append(len(outside)))
    assert len(counts) > 2
    assert set(counts) == {0}


@pytest.mark.parametrize(
    ("owner", "step"),
    [(routing, "_route_piece"), (routing, "_write_chunk"), (Store, "lasting"), (Store, "write_model")],
)
def test_a_fit_that_dies_in_any_phase_resumes_and_repeats_no_iteration(owner, step, tmp_path, monkeypatch):
    work = getattr(owner, step)

    def dying(*given):
        if step != "write_model":
            work(*given)
        raise KeyboardInterrupt

    seen = []
    options = {"store": tmp_path, "tol": 0.1, "callback": lambda event: seen.append(event.iteration)}
    with monkeypatch.context() as patch:
        patch.setattr(owner, step, dying)
        with pytest.raises(KeyboardInterrupt):
            routed_fit(X, Y, **options)
    model = routed_fit(X, Y, **options)
    assert_certified(model, X, Y)
    assert seen == list(range(1, model.n_iter_ + 1))


def test_a_stopped_fit_resumes_in_its_chunks_where_memory_is_plenty(tmp_path, monkeypatch):
    with pytest.warns(Warning, match="max_iter"):
        routed_fit(X, Y, store=tmp_path, max_iter=3)
    monkeypatch.undo()
    seen = []
    assert_certified(routed_fit(X, Y, store=tmp_path, callback=lambda event: seen.append(event.iteration)), X, Y)
    assert seen[0] == 4


def test_many_ties_and_a_constant_feature_reach_one_chunk_each():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(0, 2, 900), np.ones(900), rng.integers(0, 45, 900)])
    y = (X[:, 2] / 20 - 1) ** 2 + X[:, 0] + 0.1 * rng.normal(size=900)
    model = routed_fit(X, y, tol=0.1)
    assert model.report_.n_points == len(np.unique(X, axis=0))
    assert_certified(model, X, y)


def test_too_many_points_are_refused_with_the_projected_time():
    with pytest.raises(ValueError, match=r"more than 70 distinct rows.*core\(s\).*projected to take \d+ minute"):
        ConvexRegressor(**OPTIONS, loss="expectile", max_points=70).fit(X, Y)
