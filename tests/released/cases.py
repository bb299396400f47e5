"""The models in the fixtures. Each release writes them in its own format."""

import warnings
from contextlib import contextmanager, nullcontext, suppress
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd

import dcvx
from dcvx._fitting import plan
from dcvx._ingest import reduce
from dcvx._solvers.methods import METHODS
from dcvx._solvers.papg import costs

X = np.array([[i % 4, (i * i) % 7] for i in range(12)], float)
Y = np.array([3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0, 6.0, 5.0, 3.0, 5.0, 8.0])
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "kind": list("pqr") * 4})
NEW_X, NEW_TABLE = 1.5 * X - 1, TABLE.assign(a=1.5 * X[:, 0] - 1)
_BLOCKS = {"gamma": 0.5, "block_size": 4, "tol": 1e-3}

# The options, and the data where they are not X and Y.
FITS = {
    "plain": ({}, ()),
    "weighted": ({"standardize": False, "gamma": 0.1}, (X[[*range(12), 0]], np.r_[Y, 2.0], np.arange(13.0))),
    "concave-monotone": ({"shape": "concave", "monotonic_cst": [1, -1]}, ()),
    "quantile": ({"loss": "quantile", "tau": 0.8, "shape": "concave", "gamma": 0.1}, ()),
    "expectile": ({"loss": "expectile", "tau": 0.3, "gamma": 0.1}, ()),
    "gamma-zero": ({"gamma": 0, "tol": 1e-2}, ()),
    "bounded": ({"slope_bounds": (-1, None), "lipschitz": 2, "homogeneous": True, "gamma": 0.1}, ()),
    "one-feature": ({"gamma": 0.1}, (X[:, 1:], Y)),
    "linear-term": ({"linear_features": ["kind"], "gamma": 0.1}, (TABLE, pd.Series(Y, name="cost"))),
    "cells": ({"max_points": 8, "gamma": 0.1}, ()),
    "cross-validated": ({"gammas": [3, 1], "cv": 2}, ()),
    "papg": ({"method": "papg", **_BLOCKS}, ()),
}
STOPPED = {
    "alcc-newton": _BLOCKS,
    "quantile": {"loss": "quantile", **_BLOCKS},
    "gamma-zero": {"gamma": 0, "tol": 1e-2},
    "one-feature": {"gamma": 0.5, "tol": 1e-9},
    **{method: {"method": method, **_BLOCKS} for method in ("papg", "alcc", "ipm")},
    **{method: {"method": method, **_BLOCKS, "tol": 0.03} for method in ("dual-ascent", "subgradient")},
}
# These are in the fixtures from format 2 on. Each was stopped in its third iteration, with momentum under way.
STOPPED_LATER = {
    "columns": {"method": "papg", **_BLOCKS},
    "columns-linear-term": {"method": "papg", "linear_features": [1], **_BLOCKS, "block_size": 2},
    "columns-expectile": {"method": "papg", "loss": "expectile", "tau": 0.3, **_BLOCKS},
    "columns-gamma-zero": {"method": "papg", **_BLOCKS, "gamma": 0, "tol": 1e-2},
    "papers-split": {"method": "papg", "block_solver": "ipm", **_BLOCKS, "tol": 0.03},
    "cross-validated": {"gammas": [0.3, 0.1], "cv": 2, "tol": 1e-7},
    "shards": {**_BLOCKS, "tol": 1e-7},
}


def estimator(options, **more):
    return (dcvx.ConvexRegressorCV if "cv" in options else dcvx.ConvexRegressor)(**options | more)


def fit(name, **more):
    options, data = FITS[name]
    return estimator(options, **more).fit(*data or (X, Y))


def data_of_stopped(name):
    return X[:, 1:] if name == "one-feature" else X, Y


def later_models():
    """Those that format 1 could not hold."""
    frontier = dcvx.StochasticFrontier(kind="cost", linear_features=["kind"], tol=1e-2)
    limited = dcvx.ConvexRegressor(value_bounds=(2, 8), through=([[1.5, 1.5]], [3.0]), gamma=0.1)
    return {
        "frontier": frontier.fit(TABLE, Y),
        "value-limits": limited.fit(X, Y),
        "ensemble": dcvx.ConvexEnsemble(linear_features=["kind"], cv=2).fit(TABLE, Y + abs(X.sum(axis=1) - 3) * 9),
        "max-affine": dcvx.MaxAffineRegressor(2, shape="concave").fit(X, -abs(X.sum(axis=1) - 3)),
    }


def stop(name, store, iteration=1):
    """Leave in the store a fit that was interrupted after an iteration."""

    def interrupt(progress):
        if progress.iteration == iteration:
            raise InterruptedError

    options = (STOPPED if iteration == 1 else STOPPED_LATER)[name]
    with suppress(InterruptedError), _outgrowing_a_worker() if name == "shards" else nullcontext():
        estimator(options, store=store, callback=interrupt).fit(*data_of_stopped(name))


def hurried_ensemble(store):
    """An ensemble that ran out of time after its first member, and that its store can complete."""
    return dcvx.ConvexEnsemble(cv=2, max_time=1e-9, store=store).fit(X, Y)


def _outgrowing_a_worker():
    return mock.patch.object(METHODS["alcc-newton"], "_outgrows_a_worker", return_value=True)


def by_point():
    """As a fit to millions of lazy rows."""
    with mock.patch("dcvx._ingest.by_row.EXACT_POINTS", 5):
        return dcvx.ConvexRegressor(gamma=0.1).fit(da.from_array(X, 6), da.from_array(Y, 6))


def in_shards(store):
    with _outgrowing_a_worker():
        return dcvx.ConvexRegressor(**_BLOCKS, store=store).fit(X, Y)


def routed(store, **more):
    """As a fit to more points than a process can hold. The fixtures have it from format 3 on."""
    with (
        mock.patch.object(reduce, "_GATHERED_POINTS", 8),
        mock.patch.multiple(costs, _BLOCKS_PER_SPILLED_CHUNK=1, must_spill=lambda *_: True),
        mock.patch.object(plan, "must_spill", return_value=True),
    ):
        return dcvx.ConvexRegressor(method="papg", **_BLOCKS, store=store, **more).fit(X, Y)


def answers(model):
    """All that a user can read from a model, as JSON holds it."""
    rows = NEW_TABLE if model.n_features_in_ == 3 else NEW_X[:, -model.n_features_in_ :]
    with ignoring_warnings():
        arrays = {"predict": model.predict(rows), "gradient": model.gradient(rows)}
        if hasattr(model, "planes"):
            arrays["planes"] = np.column_stack(model.planes())
    if hasattr(model, "multipliers_"):
        arrays["multipliers_"] = model.multipliers_.toarray()
    arrays |= {name: getattr(model, name) for name in ("efficiency_", "residuals_") if hasattr(model, name)}
    for name in ("fitted_", "slopes_", "coef_", "coef_names_", "feature_names_in_", "gamma_", "gammas_", "cv_errors_"):
        if hasattr(model, name) and not isinstance(getattr(model, name), da.Array):
            arrays[name] = getattr(model, name)
    if hasattr(model, "to_xarray") and not isinstance(getattr(model, "fitted_", None), da.Array):
        arrays |= {f"xarray {name}": variable.to_numpy() for name, variable in model.to_xarray().variables.items()}
    if hasattr(model, "predict_interval"):
        arrays |= {"interval": model.predict_interval(rows, 0.5), "weights_": model.weights_, "score": model.cv_score_}
    facts = {"class": type(model).__name__}
    if hasattr(model, "report_"):
        facts |= {f"report {name}": value for name, value in vars(model.report_).items()} | {"n_iter_": model.n_iter_}
    facts |= {f"parameter {name}": repr(value) for name, value in model.get_params().items()}
    return facts | {name: np.asarray(array).tolist() for name, array in arrays.items()}


@contextmanager
def ignoring_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
