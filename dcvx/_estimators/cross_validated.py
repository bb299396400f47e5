"""The estimator that chooses γ."""

from numbers import Integral
from typing import Any, Self

import numpy as np

from dcvx._common.events import Listener
from dcvx._estimators.certified import CertifiedRegressor
from dcvx._estimators.certified_options import checked_options, parameters_of
from dcvx._estimators.checks import is_number, require
from dcvx._fitting.cross_validation import DIGEST_PREFIX, Search
from dcvx._ingest.rows import Rows
from dcvx._model.model import Model
from dcvx._problem.columns import Columns
from dcvx._problem.options import Options
from dcvx._store.root import Location

_GAMMAS = [1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4]


class ConvexRegressorCV(CertifiedRegressor):
    """A `ConvexRegressor` whose γ has the least error on held-out rows. It is then fitted to all rows.

    Parameters
    ----------
    gammas : sequence of positive floats, optional
        By default, eight from 1 to 1e-4.
    cv : int, scikit-learn splitter, or iterable of (train, test) rows
        A number of folds deals the rows out at random, by a hash of their values. The others need X in memory.

    The other parameters are those of `ConvexRegressor`.

    Attributes
    ----------
    gamma_ : float
    gammas_, cv_errors_ : arrays of shape (candidates,)
        The error curve: the mean squared error of the held-out rows, or their mean loss if that is another.

    The other attributes are those of `ConvexRegressor`.
    """

    gammas: Any
    cv: Any

    def __init__(
        self,
        *,
        gammas: Any = None,
        cv: Any = 5,
        shape: str = "convex",
        monotonic_cst: Any = None,
        slope_bounds: Any = None,
        lipschitz: float | None = None,
        homogeneous: bool = False,
        loss: str = "squared",
        tau: float = 0.5,
        linear_features: Any = None,
        standardize: bool = True,
        method: str = "auto",
        block_solver: str = "alcc-newton",
        method_options: dict[str, Any] | None = None,
        block_size: int | str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        max_time: float | None = None,
        max_points: int | None = None,
        store: Location | None = None,
        verbose: bool = False,
        callback: Listener | None = None,
    ) -> None:
        self._keep_parameters(locals())

    @classmethod
    def _parameters_of(cls, model: Any) -> dict[str, Any] | None:
        if not isinstance(model, Model) or not (search := model.identity["cross_validation"]):
            return None
        parameters = parameters_of(model) | {"gammas": search["gammas"], "cv": search["cv"]}
        del parameters["gamma"]
        return parameters

    def _gammas(self) -> list[float]:
        gammas = _GAMMAS if self.gammas is None else self.gammas
        is_valid = np.ndim(gammas) == 1 and len(gammas) and all(is_number(gamma) and gamma > 0 for gamma in gammas)
        require(is_valid, "gammas", gammas, "a list of positive numbers")
        return [float(gamma) for gamma in gammas]

    def _options(self, columns: Columns) -> Options:
        return checked_options(self.get_params(deep=False) | {"gamma": max(self._gammas())}, columns)

    def _search(self, rows: Rows) -> Search:
        if self.cv is None or isinstance(self.cv, Integral):
            require(self.cv is None or int(self.cv) >= 2, "cv", self.cv, "at least 2")
            return Search(self._gammas(), int(self.cv or 5))
        if isinstance(self.cv, str) and self.cv.startswith(DIGEST_PREFIX):
            raise ValueError("A store keeps only a digest of the splits that cv gave. To fit again, set cv again.")
        if rows.sample is None:
            raise ValueError("For lazy input, cv must be a number of folds.")
        from sklearn.model_selection import check_cv  # slow, and most fits do without it

        every_row, splits = np.arange(len(rows.sample.y)), check_cv(self.cv).split(rows.sample.X, rows.sample.y)
        try:
            folds = [(every_row[train], every_row[test]) for train, test in splits]
        except IndexError as error:
            raise ValueError(f"cv names a row that X does not have: {error}.") from None
        if not folds:
            raise ValueError("cv has no splits. A generator is used up by one fit, so give a list.")
        return Search(self._gammas(), folds)

    def _adopt(self, model: Model) -> Self:
        self.gamma_, self.cv_errors_ = model.options.gamma, np.array(model.identity["cv_errors"])
        self.gammas_ = np.array(model.identity["cross_validation"]["gammas"])
        return super()._adopt(model)
