"""The estimator that chooses γ."""

from typing import Any, Self

import numpy as np

from dcvx._common.events import Listener
from dcvx._estimators.certified import CertifiedRegressor
from dcvx._estimators.docstrings import documented_like
from dcvx._estimators.regressor import ConvexRegressor
from dcvx._estimators.splits import checked_folds
from dcvx._fitting.cross_validation import Search
from dcvx._ingest.rows import Rows
from dcvx._model.model import Model
from dcvx._parameters.certified_options import checked_options, parameters_of
from dcvx._parameters.checks import is_number, require
from dcvx._problem.columns import Columns
from dcvx._problem.options import Options
from dcvx._store.root import Location

_GAMMAS = [1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4]


@documented_like(ConvexRegressor)
class ConvexRegressorCV(CertifiedRegressor):
    """A `ConvexRegressor` whose penalty γ is chosen by cross-validation.

    With more than two or three features, a small γ lets the fit follow the noise. This estimator takes the γ with
    the least loss on held-out rows, and then fits all rows with it. Only that last fit is certified.

    Parameters
    ----------
    gammas : list of float, optional
        The positive candidates for γ. By default there are eight, from 1 to 1e-4.
    cv : int, scikit-learn splitter or list of (train, test) rows, default=5
        A number of folds deals the rows out by a hash of their values, so that their order does not matter. The
        other forms need X in memory.

    Attributes
    ----------
    gamma_ : float
        The chosen γ.
    gammas_ : ndarray of shape (n_candidates,)
        The candidates.
    cv_errors_ : ndarray of shape (n_candidates,)
        For each candidate, the mean squared error of the held-out rows, or their mean loss if `loss` is another.

    See Also
    --------
    ConvexRegressor : Fits with a given `gamma`.

    Examples
    --------
    >>> import numpy as np
    >>> import dcvx
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(60, 2))
    >>> y = (X**2).sum(axis=1) + rng.normal(0, 0.3, size=60)
    >>> model = dcvx.ConvexRegressorCV(gammas=[10, 0.03, 1e-5], cv=3).fit(X, y)
    >>> model.gamma_
    0.03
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
        value_bounds: Any = None,
        through: Any = None,
        loss: str = "squared",
        tau: float = 0.5,
        delta: float = 1.0,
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
        return Search(self._gammas(), checked_folds(self.cv, rows))

    def _adopt(self, model: Model) -> Self:
        self.gamma_, self.cv_errors_ = model.options.gamma, np.array(model.identity["cv_errors"])
        self.gammas_ = np.array(model.identity["cross_validation"]["gammas"])
        return super()._adopt(model)
