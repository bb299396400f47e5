"""The error of `ConvexEnsemble` on new rows, beside that of the models that a user would try instead."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.stats import gmean
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import dcvx
from benchmarks.cases import make_case
from benchmarks.tables import Rows

_NEW_ROWS = 4000
_INDEX = np.array([680, 160, 1707, 1513, 1790, 2097, 548, 337, 377, 791]) / 1e4  # from Hannah and Dunson (2013)


class Simulated(NamedTuple):
    features: tuple[str, float, float]  # a method of `Generator`, and its two parameters
    n: int
    truth: Callable[[Generator, Any], Any]  # of the columns
    noise: float | None = None  # by default it has a quarter of the targets' variance
    options: dict[str, Any] | None = None


def _soft_maximum(planes: np.ndarray) -> np.ndarray:
    return np.log(np.exp(2 * planes).sum(axis=1)) / 2


_PRODUCTION = {"shape": "concave", "monotonic_cst": 1}
_CUBE, _NORMAL = ("uniform", -1, 1), ("normal", 0, 1)
SIMULATED = {
    **{f"bowl{n}": Simulated(_CUBE, n, lambda _, x: np.sum(x**2, axis=0)) for n in (2, 4, 10)},
    "half-bowl": Simulated(("uniform", -2, 2), 8, lambda _, x: np.sum(x.clip(0) ** 2, axis=0) / 2, 1.0),
    "facets": Simulated(_CUBE, 4, lambda rng, x: np.max(rng.uniform(-1, 1, (4, 8)).T @ x, axis=0)),
    "soft-facets": Simulated(_NORMAL, 6, lambda rng, x: _soft_maximum(x.T @ rng.normal(size=(6, 10)))),
    "cone": Simulated(("lognormal", 0, 0.6), 3, lambda _, x: np.linalg.norm(x - 1, axis=0)),
    "cobb-douglas": Simulated(("uniform", 1, 10), 3, lambda _, x: np.prod(x ** (0.8 / 3), axis=0), None, _PRODUCTION),
    "ridge": Simulated(_NORMAL, 5, lambda _, x: (x[0] + x[1] / 2 + x[2]) ** 2 - x[3] + x[4] ** 2 / 4, 1.0),
    "index": Simulated(_NORMAL, 10, lambda _, x: np.exp(_INDEX @ x), 0.1),
}
_RIVALS = {
    "Line": LinearRegression(),
    "Quadratic": make_pipeline(StandardScaler(), PolynomialFeatures(), RidgeCV(np.geomspace(0.01, 1e4, 13))),
    "Boosting": HistGradientBoostingRegressor(max_iter=500, learning_rate=0.05, early_stopping=True, random_state=0),
}


def accuracy_table(tables: list[str], rows: int, seeds: int) -> Rows:
    """A table is FILE.csv:TARGET:A,B, with :concave after it if that is its shape."""
    yield ["Case", "`ConvexEnsemble`", *_RIVALS, "Against the best rival", "Coverage of 90% intervals"]
    ratios = []
    for name in [*SIMULATED, *tables]:
        *errors, coverage = np.mean([list(_measures(name, rows, seed)) for seed in range(seeds)], axis=0)
        ratios.append(errors[0] / min(errors[1:]))
        label, covered = Path(name.partition(":")[0]).stem, "" if name in SIMULATED else f"{coverage:.1%}"
        yield [f"`{label}`", *(f"{error:.3f}" for error in errors), f"{ratios[-1]:.2f}", covered]
    yield ["Geometric mean", "", *[""] * len(_RIVALS), f"{gmean(ratios):.2f}", ""]


def _measures(name: str, rows: int, seed: int) -> Iterator[float]:
    """Each model's error, and then the share of the new targets that are in their intervals."""
    X, y, new_X, new_y, options = _split(name, rows, np.random.default_rng(seed))
    ensemble = dcvx.ConvexEnsemble(**options)
    for model in (ensemble, *_RIVALS.values()):
        yield np.sqrt(np.mean((model.fit(X, y).predict(new_X) - new_y) ** 2)) / new_y.std()
    low, high = ensemble.predict_interval(new_X)
    yield np.mean((low <= new_y) & (new_y <= high))


def _split(name: str, rows: int, rng: Generator) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
    """The new rows of a simulated case have no noise."""
    if name in SIMULATED:
        (method, *parameters), n, function, noise, options = SIMULATED[name]
        X = getattr(rng, method)(*parameters, (rows + _NEW_ROWS, n))
        truth = function(rng, X.T)
        y = truth[:rows] + rng.normal(0, noise or truth.std() / np.sqrt(3), rows)
        return X[:rows], y, X[rows:], truth[rows:], options or {}
    X, y, _ = make_case(name.removesuffix(":concave"))
    old, new = np.split(rng.permutation(len(y)), [min(rows, len(y) * 3 // 4)])
    new = new[:_NEW_ROWS]
    return X[old], y[old], X[new], y[new], {"shape": "concave" if name.endswith(":concave") else "convex"}
