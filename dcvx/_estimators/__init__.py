"""The estimators that users touch, and the few functions by which the command works with them."""

import sys
from collections.abc import Callable
from typing import Any

from dcvx._estimators.base import M, Regressor
from dcvx._estimators.frontier import StochasticFrontier
from dcvx._estimators.regressor import ConvexRegressor, ConvexRegressorCV
from dcvx._estimators.sums import ConvexEnsemble, MaxAffineRegressor
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Columns
from dcvx._store.files import Location
from dcvx._store.models import load_model

__all__ = ["ConvexEnsemble", "ConvexRegressor", "ConvexRegressorCV", "MaxAffineRegressor", "StochasticFrontier", "load"]

ESTIMATORS: list[type[Regressor[Any]]] = [
    ConvexRegressor,
    ConvexRegressorCV,
    ConvexEnsemble,
    MaxAffineRegressor,
    StochasticFrontier,
]

# The pickles of store format 1 look for ConvexRegressorCV under this name.
sys.modules[f"{__name__}.cross_validated"] = sys.modules[ConvexRegressorCV.__module__]


def load(path: Location) -> Any:
    """Open a stored fit.

    Parameters
    ----------
    path : path or fsspec URL
        What `save` wrote, or the `store` of a finished fit.

    Returns
    -------
    estimator
        A fitted estimator of the class that made the fit. Its multipliers stay in the store until they are asked for.

    Raises
    ------
    dcvx.StoreError
        If there is no store at the path, or it is damaged, or its fit has not finished.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> model.save("parabola.zarr")
    >>> dcvx.load("parabola.zarr").predict([[4]]).round(2)
    array([4.])
    """
    model = load_model(path)
    estimator = next(kind(**given) for kind in ESTIMATORS if (given := kind._parameters_of(model)) is not None)
    estimator._location = str(path)
    return estimator._adopt(model)


def prepared_fit(estimator: Regressor[M], columns: Columns) -> Callable[[Rows], M]:
    """Check an estimator's parameters now, and return a function that fits it to rows and gives its model."""
    estimator._options(columns)

    def fit_rows(rows: Rows) -> M:
        estimator._fit_rows(rows)
        return model_of(estimator)

    return fit_rows


def model_of(estimator: Regressor[M]) -> M:
    """Return the model that a fitted estimator wraps."""
    return estimator._fitted_model()


def interval_function(ensemble: ConvexEnsemble, coverage: float) -> Callable[..., Floats]:
    """Return the function that gives the two ends of the prediction interval at encoded rows."""
    return ensemble._interval_ends(coverage)
