"""What the other models and cross-validation cost, beside the plain fit."""

from functools import partial
from typing import Any

import dask
import numpy as np

import dcvx
from benchmarks.cases import make_case
from benchmarks.measures import timed


def model_times(name: str) -> dict[str, tuple[float, str]]:
    """The better of two turns, and the status. The bounds are set so that they bind."""
    X, y, own = make_case(name)
    rng, n, unit = np.random.default_rng(0), X.shape[1], y.std() / X.std(axis=0)
    Z = np.column_stack([rng.normal(size=len(y)), rng.random(len(y)) < 0.3])
    models: dict[str, dict[str, Any]] = {
        "plain": {},
        "`slope_bounds`": {"slope_bounds": (-0.8 * unit, 0.8 * unit)},
        "`lipschitz`": {"lipschitz": 0.8 * float(np.sqrt(np.mean(unit**2)))},
        "expectile at 0.9": {"loss": "expectile", "tau": 0.9},
        "quantile at 0.5": {"loss": "quantile"},
        "quantile at 0.9": {"loss": "quantile", "tau": 0.9},
        "two `linear_features`": {"linear_features": [n, n + 1]},
        "`homogeneous`": {"homogeneous": True},
    }
    dcvx.ConvexRegressor(lipschitz=1).fit(X[:300], y[:300])
    times: dict[str, tuple[float, str]] = {}
    for label, options in [*models.items()] * 2:
        data = (np.c_[X, Z], y + 0.3 * y.std() * Z.sum(axis=1)) if "linear_features" in options else (X, y)
        seconds, model = timed(partial(dcvx.ConvexRegressor(**own, **options).fit, *data))
        times[label] = min(times.get(label, (np.inf, "")), (seconds, model.report_.status))
    return times


def cross_validation(name: str) -> tuple[float, float, float, float]:
    """On one thread. The errors are root mean squares against the true bowl, in standard deviations of y."""
    (X, y, _), fresh = make_case(name), make_case(name, seed=1).X
    fold = slice(len(y) * 4 // 5)
    with dask.config.set(num_workers=1):
        dcvx.ConvexRegressorCV().fit(X[:300], y[:300])
        seconds, model = timed(lambda: dcvx.ConvexRegressorCV().fit(X, y))
        cold = [timed(partial(dcvx.ConvexRegressor(gamma=gamma).fit, X[fold], y[fold]))[0] for gamma in model.gammas_]
    fits = [model, *(dcvx.ConvexRegressor(gamma=gamma).fit(X, y) for gamma in model.gammas_)]
    chosen, *grid = (np.sqrt(np.mean((fit.predict(fresh) - (fresh**2).sum(axis=1)) ** 2)) / y.std() for fit in fits)
    return (seconds - model.report_.seconds) / 5 / float(np.mean(cold)), model.gamma_, chosen, min(grid)
