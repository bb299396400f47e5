"""The models on their way in and out: other methods, stores, shards, lazy input, categories and the command line."""

import io
import pickle
import re
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor
from dcvx._cli import main
from tests.problem.reference import Model
from tests.problem.test_against_cvxpy import problem

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
EVERYTHING = ("bounds", "lipschitz", "quantile", "linear", "homogeneous")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RNG.uniform(1, 2, 90), "kind": RNG.choice(["x", "NA", "z"], 90), "b": RNG.normal(size=90)})
EFFECT = TABLE.kind.map({"NA": 0, "x": 1, "z": -2})
Y = TABLE.a**2 + EFFECT + 0.5 * TABLE.b + 0.01 * RNG.normal(size=90)


@pytest.mark.parametrize("sharded", [False, True])
def test_everything_at_once_resumes_from_a_store_and_loads(sharded, in_shards, tmp_path):
    in_shards(sharded)
    model, X, Z, y, w = problem(EVERYTHING, 1)
    with pytest.warns(ConvergenceWarning):
        model.set_params(store=tmp_path, block_size=8, max_iter=2, tol=1e-2).fit(np.c_[X, Z], y, w)
    model.set_params(max_iter=None).fit(np.c_[X, Z], y, w)
    for copy in (dcvx.load(tmp_path), pickle.loads(pickle.dumps(model))):
        Model(copy, X, Z, y, w).assert_certified()
        np.testing.assert_array_equal(copy.predict(np.c_[2 * X, Z]), model.predict(np.c_[2 * X, Z]))


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (("bounds", "lipschitz", "homogeneous"), {"method": "papg", "block_size": 12}),
        (("bounds",), {"method": "alcc"}),
        (("bounds",), {"method": "ipm"}),
    ],
    ids=str,
)
def test_the_papers_methods_fit_what_they_can(names, options):
    model, X, Z, y, w = problem(names, 2)
    Model(model.set_params(**options, gamma=0.1, tol=1e-3).fit(X, y, w), X, Z, y, w).assert_certified()


@pytest.mark.parametrize("column", [np.full(24, 3.0), np.zeros(24)])
@pytest.mark.parametrize(
    "options", [{"slope_bounds": (0.5, 2)}, {"slope_bounds": (1, 1)}, {"homogeneous": True}], ids=str
)
def test_a_constant_column_can_need_a_slope(column, options):
    _, X, Z, y, w = problem((), 0)
    X = np.c_[X[:, 0], column]
    reference = Model(ConvexRegressor(**options, tol=1e-7).fit(X, y, w), X, Z, y, w)
    assert reference.given.report_.objective == pytest.approx(reference.optimum(), rel=1e-6)
    reference.assert_certified()


@pytest.mark.parametrize("loss", ["squared", "quantile"])
@pytest.mark.parametrize("design", ["balanced", "dependent", "one point", "a copy of x"])
def test_awkward_linear_terms(design, loss):
    x, z = np.repeat(np.arange(6.0), 4), np.tile([0.0, 1.0], 12)
    X = np.c_[np.ones(24) if design == "one point" else x]
    Z = {"dependent": np.c_[z + x % 2, 2 * z + 2 * (x % 2), np.ones(24)], "a copy of x": np.c_[x]}.get(design, np.c_[z])
    y, w = (x - 2) ** 2 + z + np.random.default_rng(0).normal(size=24), np.ones(24)
    model = ConvexRegressor(loss=loss, linear_features=range(1, 1 + Z.shape[1]), tol=1e-7).fit(np.c_[X, Z], y)
    assert model.report_.objective == pytest.approx(Model(model, X, Z, y, w).optimum(), rel=1e-6)


@pytest.mark.parametrize("ray", [[1.0], [1.0, 3.0]])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_bounded_constant_returns_along_one_ray(ray, seed):
    X = np.random.default_rng(seed).lognormal(0, 2, (300, 1)) * ray
    model = ConvexRegressor(shape="concave", homogeneous=True, lipschitz=0.5).fit(X, X.sum(axis=1) ** 0.9 + 5)
    assert model.report_.status == "optimal"
    np.testing.assert_allclose(model.fitted_, 0.5 * np.linalg.norm(X, axis=1), rtol=1e-3)


@pytest.mark.parametrize("far", [1e4, -1e5, 1e9, 1e15])
def test_a_far_target_does_not_hide_a_bad_quantile(far):
    rng = np.random.default_rng(1)
    X = np.r_[[[0.0, 0.0]], rng.uniform(-1, 1, (59, 2))]
    truth = (X**2).sum(axis=1)
    y = np.r_[far, truth[1:] + 0.05 * rng.normal(size=59)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = ConvexRegressor(loss="quantile", max_iter=150).fit(X, y)
    assert np.median(abs(model.fitted_ - truth)) < 0.1
    assert ["far from the rest" in str(one.message) for one in caught] == [True]


def test_a_quantile_has_its_share_of_rows_below_and_no_unit():
    X = RNG.uniform(-1, 1, (600, 1))
    y = X[:, 0] ** 2 + RNG.exponential(size=600)
    model, scaled = (ConvexRegressor(loss="quantile", tau=0.9).fit(X * unit, y * unit**2) for unit in (1, 1e3))
    assert np.mean(y < model.fitted_ - 1e-3) <= 0.9 <= np.mean(y < model.fitted_ + 1e-3)
    assert scaled.report_.objective == pytest.approx(1e6 * model.report_.objective, rel=1e-4)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda table: table,
        lambda table: table.astype({"kind": "category"}),
        lambda table: dd.from_pandas(table, npartitions=3),
        lambda table: dd.from_pandas(table.astype({"kind": "category"}), npartitions=3),
    ],
    ids=["text", "category", "lazy text", "lazy category"],
)
def test_a_categorical_column_is_encoded(wrap):
    model = ConvexRegressor(linear_features=["kind", "b"], monotonic_cst=1).fit(wrap(TABLE), Y)
    assert model.coef_names_.tolist() == ["kind=x", "kind=z", "b"]
    np.testing.assert_allclose(model.coef_, [1, -2, 0.5], atol=0.02)
    np.testing.assert_allclose(model.predict(wrap(TABLE[["b", "kind", "a"]])), model.fitted_)
    assert np.asarray(model.gradient(wrap(TABLE))).shape == model.slopes_.shape == (90, 1)
    np.testing.assert_array_equal(model.to_xarray().coef, model.coef_)


def test_cells_keep_a_linear_term():
    model = ConvexRegressor(linear_features=["kind", "b"], max_points=40).fit(TABLE, Y)
    np.testing.assert_allclose(model.coef_, [1, -2, 0.5], atol=0.05)


def test_bad_categories_are_named():
    model = ConvexRegressor(linear_features="kind").fit(TABLE, Y)
    with pytest.raises(ValueError, match=r"'kind' of X has a category in row 1 that the fit never saw.*'y'"):
        model.predict(TABLE[:2].assign(kind=["x", "y"]))
    with pytest.raises(ValueError, match=r"'kind' of X has a missing value \(NaN\) in row 3"):
        model.fit(TABLE.assign(kind=TABLE.kind.mask(TABLE.index == 3)), Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "papg", "loss": "quantile"}, "method='papg' cannot fit with loss='quantile'"),
        ({"method": "ipm", "homogeneous": True}, "method='ipm' cannot fit with homogeneous"),
        ({"method": "papg", "block_solver": "alcc", "lipschitz": 1}, "block_solver='alcc' cannot fit with lipschitz"),
        ({"method": "dual-ascent", "linear_features": "b"}, "cannot fit with linear_features"),
        ({"loss": "quantile", "max_points": 10}, "max_points cannot reduce them for loss='quantile'"),
        ({"tau": 0.9}, "tau is the level of"),
        ({"loss": "expectile", "tau": 1}, "tau of an expectile must be between 0 and 1"),
        ({"loss": "hinge"}, "loss='hinge' is not offered"),
        ({"delta": 2}, 'delta is the level of loss="huber"'),
        ({"loss": "huber", "delta": 0}, "delta must be a positive number"),
        ({"slope_bounds": (2, 1)}, "leave 'a' no slope"),
        ({"slope_bounds": (None, -1), "monotonic_cst": {"b": 1}}, "leave 'b' no slope"),
        ({"slope_bounds": (3, None), "lipschitz": 4}, "lipschitz must be above 4.24"),
        ({"slope_bounds": 1}, r"must be \(low, high\)"),
        ({"slope_bounds": (np.nan, 1)}, "takes numbers"),
        ({"slope_bounds": ([0, 0, 0], 1)}, "has 3 entries"),
        ({"lipschitz": 0}, "lipschitz must be"),
        ({"linear_features": ["c"]}, "Unknown column in linear_features 'c'"),
        ({"linear_features": [0, 1]}, "leaves none"),
        ({"linear_features": [1, "b"]}, "twice"),
        ({"linear_features": ["b"], "monotonic_cst": {"b": 1}}, "cannot constrain 'b'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressor(**options).fit(TABLE[["a", "b"]], Y)


def test_the_command_line_has_every_model(tmp_path, capsys):
    file, store = str(tmp_path / "t.csv"), str(tmp_path / "fit.zarr")
    TABLE.assign(y=Y).to_csv(file, index=False)
    flags = (
        "--linear kind --loss expectile --tau 0.7 --homogeneous --lipschitz 5 --slope-bounds=-4: --slope-bounds b=0:0.4"
    )
    assert (
        main(["fit", file, "--target=y", *flags.split(), "--gamma=cv", "--gammas=1,0.01", "--cv=2", "--out", store])
        == 0
    )
    assert "kind=x" in capsys.readouterr().out
    expected = dcvx.ConvexRegressorCV(gammas=[1, 0.01], cv=2, linear_features=["kind"], loss="expectile", tau=0.7)
    expected.set_params(homogeneous=True, lipschitz=5, slope_bounds=([-4, 0], {"b": 0.4})).fit(TABLE, Y)

    def table(*words):
        assert main(list(words)) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    np.testing.assert_allclose(table("predict", store, file).prediction, expected.fitted_)
    np.testing.assert_allclose(
        table("predict", store, file, "--smooth=0.1").prediction, expected.smooth(0.1).predict(TABLE)
    )
    np.testing.assert_allclose(
        table("compress", store, "--max-error=0.1"), np.column_stack(expected.compress(0.1).planes())
    )
    assert main(["compress", store, "--max-error=0.1", "--out", str(tmp_path / "small.zarr")]) == 0
    assert dcvx.load(tmp_path / "small.zarr").report_.status == "compressed"


@pytest.mark.parametrize(
    "wrap",
    [lambda X: da.from_array(X, (40, 2)), lambda X: dd.from_array(X, 40), lambda X: X.tolist()],
    ids=["array", "frame", "list"],
)
def test_lazy_numbers_have_a_linear_term_and_a_score(wrap):
    X = np.c_[TABLE.a, TABLE.b, EFFECT]
    model, weight = ConvexRegressor(linear_features=[1, 2]).fit(wrap(X), Y), np.linspace(0, 1, 90)
    np.testing.assert_allclose(model.coef_, [0.5, 1], atol=0.01)
    assert model.score(wrap(X), Y**2, weight) == pytest.approx(model.score(X, Y**2, weight))


def test_numbers_are_never_taken_for_categories_unasked(tmp_path, capsys):
    assert len(ConvexRegressor(linear_features=[1, 2]).fit(TABLE.to_numpy().tolist(), Y).coef_) == 3
    for table in (TABLE.astype({"b": str}), dd.from_pandas(TABLE.astype({"b": object}), npartitions=2)):
        with pytest.raises(ValueError, match="'b' of X holds numbers as text"):
            ConvexRegressor(linear_features=["kind", "b"]).fit(table, Y)

    coded = TABLE.assign(kind=EFFECT, y=Y, flag=TABLE.b > 0).rename_axis("id").sample(frac=1, random_state=0)
    coded.astype({"kind": "category"}).to_parquet(tmp_path / "t.parquet")
    coded.to_csv(tmp_path / "t.1.csv", index=False)
    coded[:0].to_csv(tmp_path / "t.0.csv", index=False)
    for file, flags in (("t.parquet", ["--linear=kind"]), ("t.*.csv", ["--categorical=kind", "--features=a,b,flag"])):
        assert main(["fit", str(tmp_path / file), "--target=y", *flags]) == 0
        assert re.search(r"convex in a, b, flag\nLinear +kind=0 \S+, kind=1 \S+\n", capsys.readouterr().out)


def test_dependent_terms_far_from_zero_share_small_coefficients():
    seconds = 1.7e9 + RNG.integers(0, 100, 90)
    X = np.c_[TABLE.a, seconds, seconds / 60]
    model = ConvexRegressor(linear_features=[1, 2]).fit(X, TABLE.a**2 + (seconds - 1.7e9) / 100)
    np.testing.assert_allclose(model.coef_, [0.005, 0.3], rtol=0.01)
