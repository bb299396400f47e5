"""What `dcvx fit` asks of an estimator, and the commonest fit without one.

scikit-learn, on which the estimators are built, takes longer to import than a small table takes to read and fit.
"""

from typing import Any, Protocol

from dcvx._common.events import Observers
from dcvx._fitting.fit import fit_model
from dcvx._ingest.rows import Rows
from dcvx._model.interface import FittedModel
from dcvx._parameters.certified_options import DEFAULTS, checked_options
from dcvx._problem.columns import Columns
from dcvx._problem.options import Options


class Fitter(Protocol):
    def _options(self, columns: Columns) -> Any: ...

    def _fit_model(self, rows: Rows, options: Any, observers: Observers) -> FittedModel: ...


class PlainFit:
    """Takes the parameters of `ConvexRegressor`, and makes its model."""

    def __init__(self, **given: Any) -> None:
        self._given = DEFAULTS | given

    def _options(self, columns: Columns) -> Options:
        return checked_options(self._given, columns)

    def _fit_model(self, rows: Rows, options: Options, observers: Observers) -> FittedModel:
        return fit_model(rows, options, None, self._given["store"], observers, self._given["method"] == "auto")
