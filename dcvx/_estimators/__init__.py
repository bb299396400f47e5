"""The estimators that users touch."""

from typing import Any

from dcvx._estimators.base import Regressor
from dcvx._estimators.frontier import StochasticFrontier
from dcvx._estimators.regressor import ConvexRegressor, ConvexRegressorCV
from dcvx._estimators.sums import ConvexEnsemble, MaxAffineRegressor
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
