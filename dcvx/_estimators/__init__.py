"""The estimators that users touch."""

from typing import Any

from dcvx._estimators.base import Regressor
from dcvx._estimators.cross_validated import ConvexRegressorCV
from dcvx._estimators.regressor import ConvexRegressor
from dcvx._store.files import Location
from dcvx._store.models import load_model

__all__ = ["ConvexRegressor", "ConvexRegressorCV", "load"]

ESTIMATORS: list[type[Regressor[Any]]] = [ConvexRegressor, ConvexRegressorCV]


def load(path: Location) -> Any:
    """Open what `save` wrote, or the `store` of a finished fit. The multipliers stay there until asked for."""
    model = load_model(path)
    estimator = next(kind(**given) for kind in ESTIMATORS if (given := kind._parameters_of(model)) is not None)
    estimator._location = str(path)
    return estimator._adopt(model)
