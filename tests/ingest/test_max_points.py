import re
import subprocess
import sys
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from sklearn.metrics import r2_score

import dcvx
from dcvx import ConvexRegressor
from dcvx._ingest import by_row
from tests.reference import ROOT, assert_certified, bowl

X, Y = bowl(20_000, 2)
W = np.random.default_rng(0).uniform(0, 2, len(Y))


@pytest.fixture(scope="module")
def model():
    return ConvexRegressor(max_points=100).fit(X, Y, W)


def test_the_certificate_is_for_the_cells_and_says_so(model):
    cells = model.to_xarray()
    assert (model.report_.reduced, model.report_.n_rows, model.report_.n_points) == (True, 20_000, 100)
    spread = np.sqrt(np.cov(X.T, aweights=W, ddof=0).diagonal())
    as_fit = SimpleNamespace(
        **model.get_params() | {"standardize": False},
        report_=model.report_,
        multipliers_=model.multipliers_,
        fitted_=cells.point_fitted.to_numpy(),
        slopes_=cells.point_slopes.to_numpy() * spread,
    )
    assert_certified(as_fit, cells.point_x.to_numpy() / spread, cells.point_y.to_numpy(), cells.point_weight)


def test_every_row_counts_once_and_gets_the_fitted_function(model):
    cells = model.to_xarray()
    weight = cells.point_weight.to_numpy()
    np.testing.assert_allclose(weight @ np.c_[cells.point_x, np.ones(100)], W @ np.c_[X, Y**0])
    np.testing.assert_allclose(model.fitted_, model.predict(X), atol=1e-12)


def test_a_cells_target_is_the_function_at_its_place_and_not_above_it():
    truth = lambda X: X[:, 0] ** 2 + X[:, 0] * X[:, 1] + 2 * X[:, 1] ** 2  # noqa: E731
    cells = ConvexRegressor(max_points=100).fit(X, truth(X), W).to_xarray()
    np.testing.assert_allclose(cells.point_y, truth(cells.point_x.to_numpy()), atol=1e-9)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_quality_is_that_on_the_rows_and_coarse_cells_are_named(is_lazy, monkeypatch, tmp_path):
    monkeypatch.setattr(by_row, "EXACT_POINTS", 100)
    X, y = bowl(3000, 8)
    with pytest.warns(dcvx.FitWarning, match="The cells are too coarse: with 60 of them in 8 .* Raise max_points"):
        model = ConvexRegressor(max_points=60, store=tmp_path).fit(da.from_array(X) if is_lazy else X, y, W[:3000])
    score = r2_score(y, model.predict(X), sample_weight=W[:3000])
    assert re.search(f"R-squared {score:.4f} .* on the training rows", str(dcvx.load(tmp_path).summary()))


def test_of_very_many_rows_a_sample_is_scored_and_the_summary_says_so(model, monkeypatch):
    monkeypatch.setattr(by_row, "EXACT_POINTS", 100)
    monkeypatch.setattr(by_row, "_MOST_SCORED", 5000)
    summary = str(ConvexRegressor(max_points=100).fit(da.from_array(X), Y, W).summary())
    found = re.search(r"R-squared (\S+) .* on a random 5,000 of the training rows", summary)
    assert float(found[1]) == pytest.approx(model.score(X, Y, W), abs=0.02)


def test_fine_cells_get_no_hint(model):
    assert "Hint" not in str(model.summary())


def test_chunks_and_a_store_change_nothing(model, tmp_path):
    ConvexRegressor(max_points=100, store=tmp_path).fit(da.from_array(X, (1500, 2)), Y, W)
    np.testing.assert_allclose(dcvx.load(tmp_path).fitted_, model.fitted_, atol=1e-6)
    with pytest.raises(dcvx.StoreError, match="max_points is 100 there and 50 here"):
        ConvexRegressor(max_points=50, store=tmp_path).fit(X, Y, W)


def test_cells_come_closer_than_a_subsample(model):
    errors = [np.std(fit.predict(X) - (X**2).sum(1)) for fit in (model, ConvexRegressor().fit(X[:100], Y[:100]))]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("rows", [1000, 20_000], ids=["all points sampled", "a second pass"])
def test_cells_adapt_to_skewed_discrete_and_constant_columns(rows):
    rng = np.random.default_rng(0)
    X = np.c_[rng.lognormal(0, 2, rows), rng.random(rows) < 0.1, np.full(rows, 7.0)]
    cells = ConvexRegressor(max_points=200).fit(X, np.sqrt(1 + X[:, 0] ** 2)).to_xarray().point_x.to_numpy()
    assert 190 <= len(cells) <= 200
    assert set(cells[:, 1].round(9)) == {0, 1}
    assert set(cells[:, 2]) == {7}
    assert cells[:, 0].max() > np.quantile(X[:, 0], 0.999)
    assert (cells[:, 0] < np.median(X[:, 0])).sum() >= 5


@pytest.mark.parametrize("cells", [1, 2])
def test_a_feature_that_is_never_cut_gets_no_wild_slope(cells):
    model = ConvexRegressor(max_points=cells).fit(X, Y)
    assert model.report_.n_points == cells
    assert model.fitted_.mean() == pytest.approx(Y.mean(), abs=0.05)


@pytest.mark.slow
def test_the_pipeline(tmp_path):
    words = ["--folder", tmp_path, "--rows", "2500000", "--max-points", "2000"]
    script = ROOT / "pipelines" / "larger_than_memory.py"
    done = subprocess.run([sys.executable, script, *words], capture_output=True, text=True, check=True)
    assert "Workers lost: 0" in done.stdout
