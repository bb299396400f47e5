import base64
import pickle
import re

import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from dcvx import ConvexEnsemble, ConvexRegressor, ConvexRegressorCV, MaxAffineRegressor, StochasticFrontier, load, plot
from dcvx._cli import main
from dcvx._cli.html_report import html_report
from dcvx._diagnostics.summary import aligned
from dcvx._estimators import model_of
from dcvx._ingest import by_row
from dcvx._ingest import distinct as row_sample
from dcvx._store.root import Root
from tests.reference import FIRMS, bowl

matplotlib.use("agg")


def drawn(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def in_order(rows):
    return rows[np.lexsort(rows.T[::-1])]


def test_one_feature_shows_the_data_less_the_linear_term_and_the_fit():
    X, y = bowl(50, 2)
    model, ax = ConvexRegressor(shape="concave", linear_features=[1]).fit(X, -y + 3 * X[:, 1]), Figure().subplots()
    assert plot.fit(model, ax) is ax
    np.testing.assert_allclose(in_order(drawn(ax)), in_order(np.c_[X[:, 0], -y + (3 - model.coef_) * X[:, 1]]))
    steps, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights, model.predict(np.c_[steps, 0 * steps]))


def test_slices_residuals_convergence_and_the_curve_show_the_models_numbers():
    X, y = bowl(51, 3)
    model = ConvexRegressorCV(gammas=[0.01, 1, 0.1], cv=2).fit(X, y)
    for feature, ax in enumerate(plot.slices(model)):
        steps, heights = ax.lines[0].get_data()
        line = np.where(np.arange(3) == feature, steps[:, None], np.median(X, axis=0))
        np.testing.assert_allclose(heights, model.predict(line))
    expected = np.c_[model.fitted_, y - model.fitted_]
    np.testing.assert_allclose(np.sort(drawn(plot.residuals(model)), axis=0), np.sort(expected, axis=0), atol=1e-12)
    np.testing.assert_array_equal(plot.convergence(model).lines[0].get_ydata(), model.to_xarray().gap)
    np.testing.assert_array_equal(plot.cv_curve(model).lines[0].get_ydata(), model.cv_errors_[[0, 2, 1]])
    with pytest.raises(ValueError, match="Use slices"):
        plot.fit(model)
    with pytest.raises(ValueError, match="no cross-validation curve"):
        plot.cv_curve(ConvexRegressor().fit(X, y))


def tied(rows):
    rng = np.random.default_rng(0)
    X = rng.integers(0, [8, 2], (rows, 2)).astype(float)
    return X, X[:, 0] ** 2 + 3 * X[:, 1] + rng.normal(size=rows)


@pytest.mark.parametrize("options", [{}, {"max_points": 4}, {"loss": "quantile"}, {"linear_features": [1]}])
def test_merged_rows_are_drawn_one_by_one_even_from_a_store(options, tmp_path):
    X, y = tied(60)
    has_term = "linear_features" in options
    model = ConvexRegressor(store=tmp_path, **options).fit(X[:, : 1 + has_term], y)
    expected = np.c_[X[:, 0], y - X[:, 1] * model.coef_[0] if has_term else y]
    for copy in (model, load(tmp_path), pickle.loads(pickle.dumps(model))):
        ax = plot.fit(copy, Figure().subplots())
        np.testing.assert_allclose(in_order(drawn(ax)), in_order(expected), atol=1e-9)
        assert not ax.get_title()


def test_the_sample_is_bounded_and_uniform_whatever_the_chunks_and_the_order(monkeypatch, tmp_path):
    monkeypatch.setattr(row_sample, "_MOST_ROWS", 200)
    monkeypatch.setattr(by_row, "EXACT_POINTS", 0)  # so that lazy rows are read only once
    X, y = tied(2000)
    X, weight = X[:, :1], np.arange(2000) % 5
    whole = ConvexRegressor().fit(X[::-1], y[::-1], weight[::-1])
    ConvexRegressor(store=tmp_path).fit(*(da.from_array(part, chunks=450) for part in (X, y, weight)))
    first, second = (in_order(drawn(plot.fit(model, Figure().subplots()))) for model in (whole, load(tmp_path)))
    np.testing.assert_allclose(first, second, atol=1e-9)
    rows = np.abs(first[:, 1:] - y).argmin(axis=1)
    assert len(set(rows)) == 200
    assert weight[rows].all()
    assert np.bincount(rows // 500).min() > 30
    assert np.bincount(first[:, 0].astype(int)).min() > 10


def test_a_store_without_a_sample_shows_means_and_says_so(tmp_path):
    X, y = tied(60)
    model = ConvexRegressor(store=tmp_path).fit(X[:, :1], y)
    with Root.claim(tmp_path, model_of(model).identity) as root:
        root.commit(result={key: value for key, value in root.finished_result().items() if key != "holds_sample"})
    ax = plot.fit(load(tmp_path), Figure().subplots())
    np.testing.assert_allclose(in_order(drawn(ax))[:, 1], pd.Series(y).groupby(X[:, 0]).mean())
    assert "means of merged rows" in ax.get_title()


def test_slices_say_what_they_show_and_legends_stay_clear_of_the_curves():
    X, y = bowl(21, 2)
    model = ConvexRegressorCV(gammas=[0.01, 1], cv=2).fit(X, y)
    ax = plot.slices(model, Figure().subplots(2))[0]
    assert (ax.get_title(), "slice + residual" in ax.get_ylabel()) == (
        f"At the median x1 = {np.median(X[:, 1]):.4g}",
        True,
    )
    for draw in (plot.convergence, plot.cv_curve):
        ax = draw(model, Figure(layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        assert ax.bbox.y1 - 1e-6 <= ax.get_legend().get_window_extent().y0 < ax.figure.bbox.y1


def test_one_iteration_is_no_curve():
    ax = plot.convergence(ConvexRegressor().fit(*bowl(30, 1)), Figure().subplots())
    assert (len(ax.lines), "one iteration" in ax.texts[0].get_text()) == (0, True)


def test_the_report_has_a_row_for_each_coefficient_and_a_notebook_the_first_ones():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(0, 4, 90), "kind": [f"<{at % 30:02}" for at in range(90)]})
    model = ConvexRegressor(linear_features=["kind"]).fit(X, X.x**2 + rng.normal(size=90))
    for html, count in ((html_report(model), 29), (model._repr_mimebundle_()["text/html"], 25)):
        cells = re.findall(r">kind=&lt;\d+</th><td[^>]*>([^<]*)", html)
        assert [float(cell) for cell in cells] == [float(f"{value:.4g}") for value in model.coef_[:count]]
        assert "difference from the first: kind=&lt;00" in html
        assert ("4 more terms" in html) == (count == 25)


def test_many_points_are_sampled():
    assert len(drawn(plot.fit(ConvexRegressor().fit(*bowl(20_000, 1))))) == 5000


@pytest.mark.filterwarnings("error", "ignore::dcvx.FitWarning")
@pytest.mark.parametrize(("rows", "n", "pictures"), [(40, 1, 2), (40, 2, 4), (40, 14, 3), (1, 2, 3)])
def test_a_report_is_self_contained_and_keeps_names_as_text(rows, n, pictures, tmp_path):
    X, y = bowl(rows, n)
    names = [f"<img src=x> $\\frac{{{at}$ 價" for at in range(n)]
    model = ConvexRegressor(store=tmp_path / "fit").fit(
        pd.DataFrame(X, columns=names), pd.Series(y, name="</title><script>")
    )
    assert main(["report", str(tmp_path / "fit"), "--out", str(tmp_path / "fit.html")]) == 0
    page = (tmp_path / "fit.html").read_text("utf-8")
    images = re.findall(r'<img alt="[^"]+" src="data:image/png;base64,([^"]+)">', page)
    assert page.count("<img") == len(images) == pictures
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)
    assert not re.search("<script|http", re.sub('base64,[^"]+', "", page))
    assert "&lt;img src=x&gt;" in page
    bound = float(re.search(r"no such fit is below (\S+)\. ", page)[1].replace(",", ""))
    assert bound <= model.report_.lower_bound == pytest.approx(bound, rel=1e-5)


@pytest.fixture(scope="module")
def firms():
    return pd.read_csv(FIRMS)


def test_slices_stay_within_the_hull_of_the_data_and_mark_the_rest(firms):
    X = firms[["OPEX", "CAPEX"]]
    model, hull = ConvexRegressor(shape="concave").fit(X, firms.Energy), ConvexHull(X).equations
    for feature, ax in enumerate(plot.slices(model, Figure().subplots(2))):
        (inside, _), (dashed, _) = (line.get_data() for line in ax.lines)
        ends = np.where(np.arange(2) == feature, np.c_[np.r_[inside[[0, -1]], dashed[[0, -1]]]], X.median())
        beyond = (ends @ hull[:, :2].T + hull[:, 2]).max(axis=1)
        assert beyond[:2] == pytest.approx(0, abs=1e-6)
        assert beyond[2:].min() > 1
        assert inside[0] <= drawn(ax)[:, 0].min() < drawn(ax)[:, 0].max() <= inside[-1]
        assert ax.get_ylim()[0] > 0
        assert ax.get_xscale() == "linear"  # The firms that are shown are of one size.
    ax = plot.fit(model, Figure().subplots())
    assert {ax.get_xscale(), ax.get_yscale()} == {"log"}


@pytest.mark.filterwarnings("error", "ignore::dcvx.FitWarning")
@pytest.mark.parametrize(
    ("column", "scale"),
    [(np.geomspace(1, 1e4, 30), "log"), (np.r_[0, np.geomspace(1, 1e4, 29)], "symlog"), (np.arange(30.0), "linear")],
)
def test_only_a_skewed_feature_gets_a_logarithmic_axis(column, scale):
    model = ConvexRegressor(shape="concave").fit(column[:, None], np.sqrt(column))
    assert plot.fit(model, Figure().subplots()).get_xscale() == scale
    assert ("logarithmic axis bends" in html_report(model)) == (scale != "linear")


@pytest.mark.filterwarnings("error", "ignore::dcvx.FitWarning")
def test_features_that_move_together_have_no_slice_among_the_data():
    x = np.geomspace(1, 1e3, 31)
    model = ConvexRegressor().fit(np.c_[x, 2 * x], x**2)
    for ax in plot.slices(model, Figure().subplots(2)):
        assert (len(ax.collections), len(ax.lines[0].get_xdata()), ax.lines[1].get_linestyle()) == (0, 0, "--")
    assert "The fit" in html_report(model)


def test_the_labels_of_a_logarithmic_axis_do_not_touch(firms):
    production = ConvexRegressor(shape="concave").fit(firms[["OPEX", "CAPEX"]], firms.Energy)
    envelope = StochasticFrontier(kind="cost", decomposition="envelope").fit(firms[["Energy"]], firms.TOTEX)
    for draw, model in (plot.fit, production), (plot.frontier, envelope):
        ax = draw(model, Figure((7, 4.4), layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        edges = np.concatenate([label.get_window_extent().intervalx for label in ax.get_xticklabels()])
        assert len(edges) >= 8
        assert np.diff(edges).min() > 5


def first_table(estimator):
    """Read the table that stands before the first picture."""
    table = re.search("<table>.*?</table>", html_report(estimator).partition("<img")[0])[0]
    names, *rows = (re.findall(r">([^<]+)</t[hd]>", row) for row in table.split("</tr>")[:-1])
    return pd.DataFrame([[float(re.sub("[,%]", "", cell)) for cell in row] for row in rows], columns=names)


def test_a_report_begins_with_the_planes(firms):
    X, y = firms[["Energy", "Length"]], firms.TOTEX
    for model in (MaxAffineRegressor(n_planes=2).fit(X, y), ConvexRegressor().fit(X, y).compress(1000)):
        np.testing.assert_allclose(first_table(model)[["Intercept", *X]], np.c_[model.planes()], rtol=5e-3, atol=1e-3)


def test_a_report_begins_with_the_firms_in_order(firms):
    model = StochasticFrontier(decomposition="envelope").fit(firms[["OPEX"]], firms.Energy)
    table = first_table(model)
    assert (len(table), table.Efficiency.is_monotonic_decreasing) == (89, True)
    np.testing.assert_allclose(table.Efficiency, 100 * model.efficiency_[table.Firm.astype(int) - 1], atol=0.05)


def test_a_frontiers_report_gives_each_effect_with_its_standard_error(firms):
    model = StochasticFrontier(kind="cost", linear_features=["PerUndGr"]).fit(
        firms[["Length", "PerUndGr"]], firms.TOTEX
    )
    cells = re.search(r">PerUndGr</th><td[^>]*>([^<]*)</td><td[^>]*>([^<]*)", html_report(model)).groups()
    assert list(map(float, cells)) == pytest.approx([model.coef_[0], model.coef_stderr_[0]], rel=0.05)


def test_a_report_begins_with_the_intervals_and_draws_them(firms):
    model = ConvexEnsemble(cv=2).fit(firms[["Energy"]], firms.TOTEX)
    table = first_table(model)
    expected = np.c_[model.predict(X := table[["Energy"]]), *model.predict_interval(X, coverage=0.9)]
    np.testing.assert_allclose(table[["Prediction", "Lower", "Upper"]], expected, atol=0.5)
    x, y = plot.fit(model, Figure().subplots()).collections[0].get_paths()[0].vertices.T
    ends = np.array(model.predict_interval(pd.DataFrame({"Energy": x}), coverage=0.9))
    assert np.abs(ends - y).min(axis=0).max() < 1e-6


def test_a_bound_on_an_ensembles_predictions_is_not_drawn_where_the_linear_term_is_taken_off():
    x, year = np.linspace(0, 2, 40), 2000.0 + np.arange(40) % 5
    y = x**2 + year - 1990
    model = ConvexEnsemble(cv=2, value_bounds=(0, None), linear_features=[1]).fit(np.c_[x, year], y)
    ax = plot.fit(model, Figure().subplots())
    np.testing.assert_allclose(in_order(drawn(ax))[:, 1], y - year * model.coef_[0])
    np.testing.assert_allclose(np.interp(x, *ax.lines[0].get_data()), y - year * model.coef_[0], atol=0.2)


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([0.3, 1.25], ["0.30", "1.25"]),
        ([3735.3349, 113216.27], ["3,735", "113,216"]),
        ([-1e-17, 0.123456, np.nan], ["0.0000", "0.1235", "nan"]),
        ([0.0123456, 5000.5, 7000.5, 0.0123], ["0.012", "5,000.500", "7,000.500", "0.012"]),
        ([0.0, 2.5e-9], ["0", "2.5e-09"]),
    ],
)
def test_a_column_is_rounded_as_a_person_would(values, texts):
    assert aligned(np.array(values)) == texts
