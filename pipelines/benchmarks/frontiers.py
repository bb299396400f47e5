"""Frontiers with multiplicative errors: Kuosmanen's Finnish model, and many simulated firms."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import dcvx
from benchmarks.measures import DATA, timed

CASES = ["finnish", "production:variable", "production:constant", "cost:variable", "cost:constant"]


def timed_frontier(name: str, count: int) -> tuple[float, dcvx.StochasticFrontier]:
    model, X, y = _finnish() if name == "finnish" else _simulated(count, *name.split(":"))
    with warnings.catch_warnings(action="ignore"):
        model.fit(X[:40], y[:40])  # loads the kernels
    return timed(lambda: model.fit(X, y))


def _finnish() -> tuple[dcvx.StochasticFrontier, Any, Any]:
    firms = pd.read_csv(DATA / "electricity_firms.csv")
    model = dcvx.StochasticFrontier(kind="cost", returns="constant", linear_features=["PerUndGr"])
    return model, firms[["Energy", "Length", "Customers", "PerUndGr"]], firms["TOTEX"]


def _simulated(count: int, kind: str, returns: str) -> tuple[dcvx.StochasticFrontier, Any, Any]:
    """Three features that grow together, with σ_u = 0.2 and σ_v = 0.1."""
    rng = np.random.default_rng(0)
    X = np.exp(rng.normal(0, 0.7, (count, 1)) + rng.normal(0, 0.4, (count, 3)))
    side, f = (1, np.linalg.norm(X, axis=1)) if kind == "cost" else (-1, np.cbrt(X.prod(axis=1)))
    errors = rng.normal(0, 0.1, count) + side * np.abs(rng.normal(0, 0.2, count))
    y = f ** (1 + 0.2 * side * (returns == "variable")) * np.exp(errors)
    return dcvx.StochasticFrontier(kind=kind, returns=returns), X, y
