"""Problems by name: FAMILY:ROWSxFEATURES for simulated data, or FILE.csv:TARGET:A,B,C for a table.

The estimator's options may follow, as in "bowl:2000x4 gamma=0 loss='quantile'".
"""

import re
from ast import literal_eval
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    options: dict[str, Any]


def _cube(rng: Generator, rows: int, n: int) -> np.ndarray:
    return rng.uniform(-1, 1, (rows, n))


def _near_ties(rng: Generator, rows: int, n: int) -> np.ndarray:
    centres = _cube(rng, rows // 20 + 1, n)
    return rng.choice(centres, rows) + 10 ** rng.uniform(-9, -2, (rows, 1)) * rng.normal(size=(rows, n))


def _squares(_: Generator, X: np.ndarray) -> np.ndarray:
    return np.square(X).sum(axis=1)


def _cone(_: Generator, X: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + np.square(X).sum(axis=1))


_FAMILIES: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    "bowl": (_cube, _squares),
    "flat": (_cube, lambda _, X: X.sum(axis=1)),
    "dome": (_cube, lambda rng, X: -_squares(rng, X)),
    "facets": (_cube, lambda rng, X: (X @ _cube(rng, X.shape[1], 2 * X.shape[1])).max(axis=1)),
    "near-ties": (_near_ties, _squares),
    "skewed": (lambda rng, *shape: rng.lognormal(0, 1.5, shape), _cone),
    "heavy-tailed": (lambda rng, *shape: rng.standard_t(2, shape), _cone),
}
_PAPER: dict[str, Callable[..., np.ndarray]] = {
    "paper-quadratic": lambda rng, X: _squares(rng, X @ rng.normal(size=(X.shape[1],) * 2).T) / 2,
    "paper-exp": lambda rng, X: np.exp(X @ rng.uniform(0, 0.2, X.shape[1])),
}


def make_case(name: str, seed: int = 0) -> Case:
    name, *words = re.split(r" (\w+)=", name)
    X, y, own = _data(name, seed)
    return Case(X, y, own | dict(zip(words[::2], map(literal_eval, words[1::2]), strict=True)))


def _data(name: str, seed: int) -> Case:
    if ".csv:" in name:
        file, target, features = name.rsplit(":", 2)
        table = pd.read_csv(file)
        return Case(table[features.split(",")].to_numpy(float), table[target].to_numpy(float), {})
    family, size = name.split(":")
    rows, n = map(int, size.split("x"))
    rng = np.random.default_rng(seed)
    if family in _PAPER:
        X = rng.normal(size=(rows, n))
        return Case(X, _PAPER[family](rng, X) + rng.normal(size=rows), {"gamma": 1e-5, "standardize": False})
    draw, function = _FAMILIES[family]
    X = draw(rng, rows, n)
    truth = function(rng, X)
    return Case(X, truth + truth.std() / np.sqrt(3) * rng.normal(size=rows), {})  # the truth explains three quarters
