"""An estimator that says only how it fits and what it stores gets all the rest."""

import inspect
import io
import json
import pickle
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone

import dcvx
from dcvx import _estimators
from dcvx._cli import main
from dcvx._cli.html_report import html_report
from dcvx._common.errors import Hint
from dcvx._estimators.base import Regressor
from dcvx._model.identity import InputNotes
from dcvx._model.interface import FittedModel, Observed
from dcvx._parameters.shape import Shape
from dcvx._problem.options import Columns
from dcvx._store.schema import Contents, kinds
from dcvx._store.schema.identity import encode_identity
from tests.problems import ANY_FIT
from tests.reference import bowl

X, Y = bowl(60, 2)
FRAME, TARGET = pd.DataFrame(X, columns=["a", "b"]), pd.Series(Y, name="cost")
COEF = np.linalg.lstsq(np.c_[np.ones(60), X], Y)[0]


@dataclass
class Plane:
    coef: np.ndarray
    level = nbytes = 0

    def values(self, X, runner=None):
        return self.coef[0] + X @ self.coef[1:]

    def gradients(self, X, runner=None):
        return np.tile(self.coef[1:], (len(X), 1))


@dataclass
class PlaneModel(FittedModel):
    columns: Columns = None
    surface: Plane = None
    X: np.ndarray = None
    y: np.ndarray = None
    title, notes = "Plane", InputNotes()

    def observed(self):
        fitted = self.surface.values(self.X)
        return Observed(self.X, fitted, self.y - fitted, np.ones(len(fitted)))

    def facts(self):
        return {"Model": f"a plane through <{len(self.y)}> rows"}

    def as_json(self):
        return {"n_rows": len(self.y)}

    def hints(self):
        return [Hint("It is flat.", "Use a curve.", "Use --curve.")]


class PlaneRegressor(Regressor):
    def __init__(self, *, shape="convex", monotonic_cst=None):
        self._keep_parameters(locals())

    def _options(self, columns):
        return Shape.checked(self.get_params(), columns)

    def _fit_model(self, rows, options, observers):
        X, y = rows.sample.X, rows.sample.y
        return PlaneModel(rows.columns, Plane(np.linalg.lstsq(np.c_[np.ones(len(y)), X], y)[0]), X, y)

    @classmethod
    def _parameters_of(cls, model):
        return {} if isinstance(model, PlaneModel) else None


def encode(model):
    attributes = {"identity": encode_identity(replace(ANY_FIT, columns=model.columns)), "target": model.columns.target}
    return Contents(attributes, {"coef": model.surface.coef, "X": model.X, "y": model.y})


def decode(contents):
    attributes, arrays = contents
    columns = replace(Columns.from_facts(attributes["identity"]), target=attributes["target"])
    return PlaneModel(columns, Plane(arrays["coef"]), arrays["X"], arrays["y"])


@pytest.fixture
def plane(monkeypatch):
    monkeypatch.setitem(kinds.KINDS, "plane", kinds.Kind(PlaneModel, encode, decode))
    monkeypatch.setattr(_estimators, "ESTIMATORS", [*_estimators.ESTIMATORS, PlaneRegressor])
    with pytest.warns(dcvx.FitWarning, match="It is flat. Use a curve."):
        return clone(PlaneRegressor()).fit(FRAME, TARGET)


def test_names_checks_and_lazy_prediction(plane):
    expected = COEF[0] + X @ COEF[1:]
    np.testing.assert_allclose(plane.predict(FRAME[["b", "a"]]), expected)
    np.testing.assert_allclose(plane.predict(da.from_array(X, (25, 2))).compute(), expected)
    np.testing.assert_allclose(plane.gradient(FRAME)[7], COEF[1:])
    assert plane.score(FRAME, TARGET) == pytest.approx(1 - np.var(Y - expected) / np.var(Y))
    assert plane.score(da.from_array(X, (25, 2)), Y) == pytest.approx(plane.score(FRAME, TARGET))
    assert list(plane.feature_names_in_) == ["a", "b"]
    with pytest.raises(ValueError, match="Unknown column in monotonic_cst 'c'"):
        PlaneRegressor(monotonic_cst={"c": 1}).fit(FRAME, TARGET)


def test_summary_notebook_pictures_and_report(plane):
    assert repr(plane.summary()) == "Model      a plane through <60> rows\nHint       It is flat. Use a curve."
    assert "&lt;60&gt;" in plane._repr_mimebundle_()["text/html"] == plane._repr_html_()
    assert "PlaneRegressor" in PlaneRegressor()._repr_mimebundle_()["text/html"]
    steps, heights = dcvx.plot.slices(plane, Figure().subplots(2))[1].lines[0].get_data()
    assert np.polyfit(steps, heights, 1)[0] == pytest.approx(COEF[2])
    page = html_report(plane)
    assert ("<h1>Plane of cost</h1>" in page, page.count("<img"), "Use --curve." in page) == (True, 3, True)
    with pytest.raises(ValueError, match="proves no gap"):
        dcvx.plot.convergence(plane)


def test_saving_pickling_and_the_commands(plane, tmp_path, capsys):
    store, table = str(tmp_path / "plane.zarr"), str(tmp_path / "new.csv")
    plane.save(store)
    for copy in (dcvx.load(store), pickle.loads(pickle.dumps(plane))):
        assert type(copy) is PlaneRegressor
        np.testing.assert_array_equal(copy.predict(FRAME), plane.predict(FRAME))
    FRAME.to_csv(table, index=False)
    assert main(["predict", store, table]) == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out)).prediction, plane.predict(FRAME))
    assert main(["info", store, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"target": "cost", "features": ["a", "b"], "coef": {}, "n_rows": 60}
    assert main(["predict", store, table, "--smooth", "1"]) == main(["compress", store, "--max-error", "1"]) == 2


def test_a_summary_is_what_info_prints_with_the_held_out_score_first(tmp_path, capsys):
    model = dcvx.ConvexRegressorCV(gammas=[0.01], cv=2).fit(X, Y, weight := np.arange(1.0, 61))
    variance = np.cov(Y, aweights=weight, bias=True)
    assert model.summary().startswith(f"Held out   R-squared {1 - model.cv_errors_[0] / variance:.4f}")
    assert f"R-squared {model.score(X, Y, weight):.4f}" in model.summary().split("on the training rows")[0]
    model.save(tmp_path)
    main(["info", str(tmp_path)])
    assert capsys.readouterr().out == f"{dcvx.load(tmp_path).summary()}\n"


@pytest.mark.parametrize("kind", _estimators.ESTIMATORS)
def test_an_estimator_has_its_source_and_is_pickled_by_its_public_name(kind):
    assert f"class {kind.__name__}(" in inspect.getsource(kind)
    pickled = pickle.dumps(kind(verbose=True))
    assert b"dcvx._" not in pickled
    assert type(copy := pickle.loads(pickled)) is kind
    assert copy.verbose
