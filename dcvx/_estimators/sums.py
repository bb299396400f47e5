"""The estimators whose model is a sum of convex terms: the ensemble, and the maximum of a few planes."""

from abc import abstractmethod
from collections.abc import Callable
from inspect import signature
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from dcvx._common.errors import warn
from dcvx._common.events import Observers
from dcvx._ensemble.fit import fit_ensemble
from dcvx._ensemble.max_affine import fit_max_affine
from dcvx._ensemble.run import run_fit
from dcvx._ensemble.sampling import Settings
from dcvx._estimators.base import Regressor, documented_like
from dcvx._estimators.regressor import ConvexRegressor
from dcvx._fitting.cross_validation import identity_of_folds
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats
from dcvx._model.sums.ensemble import Ensemble
from dcvx._model.sums.model import MaxAffine, SumModel
from dcvx._parameters.certified_options import DEFAULTS, check_loss_parameters
from dcvx._parameters.checks import (
    Rule,
    check_rules,
    checked_folds,
    checked_max_error,
    fold_of_each_row,
    is_count,
    is_number,
    require,
)
from dcvx._parameters.shape import Shape, checked_through, checked_value_bounds
from dcvx._problem.options import Columns
from dcvx._store.files import Location

M = TypeVar("M", bound=SumModel)

_SEEDS = 2**32
_SEED_RULE: Rule = (
    lambda v: v is None or isinstance(v, np.random.RandomState) or (isinstance(v, Integral) and 0 <= int(v) < _SEEDS),
    "a whole number from 0 to 2**32 - 1, a RandomState or None",
)


class SumRegressor(Regressor[M]):
    """Such an estimator fits its model to a sample of the rows, and then learns from the rest through sums."""

    random_state: Any
    _kind: str  # A store knows the model by this name.

    @abstractmethod
    def _own_parameters(self, given: dict[str, Any], columns: Columns) -> dict[str, Any]:
        """Check the parameters that only this subclass has, and give them as JSON can hold them."""

    def _options(self, columns: Columns) -> Settings:
        given = self.get_params(deep=False)
        shape = Shape.checked(given, columns)
        check_rules(given, {"random_state": _SEED_RULE})
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = (seed or np.random.RandomState()).randint(_SEEDS, dtype=np.int64)
        parameters = {**shape._asdict(), "random_state": int(seed), **self._own_parameters(given, columns)}
        return Settings(self._kind, parameters, shape.slope_limits(), given.get("max_time"))

    @classmethod
    def _parameters_of(cls, model: Any) -> dict[str, Any] | None:
        if not isinstance(model, SumModel) or model.identity.kind != cls._kind:
            return None
        settings = model.identity.settings
        parameters = {name: settings[name] for name in signature(cls).parameters if name in settings}
        parameters |= {name: tuple(settings[name]) for name in ("value_bounds", "through") if settings.get(name)}
        return parameters | Shape._make(settings[name] for name in Shape._fields).parameters(model.columns)


@documented_like(ConvexRegressor, attributes=["coef_", "coef_names_", "n_features_in_", "feature_names_in_"])
class ConvexEnsemble(SumRegressor[Ensemble]):
    """The best predictions that have a convex or concave shape, with no parameter to tune.

    It fits several kinds of convex function, such as splines, a few planes and certified fits, with each fold of the
    rows held out in turn. The model is the weighted average of them that predicts the held-out rows best. No weight is
    negative, so the shape and the bounds on the slopes hold everywhere. It claims no optimum.

    It takes any number of rows, in memory or lazy, and runs on the current Dask client if there is one.

    Parameters
    ----------
    value_bounds : tuple (low, high), optional
        Limits on the predictions, with any linear term. None means no limit. The one that the shape can keep
        everywhere (low for convex, high for concave) holds in `predict`, and both hold for `predict_interval`.
    cv : int, scikit-learn splitter or list of (train, test) rows, default=5
        A number of folds deals the rows out by a hash of their values, so that their order does not matter. The
        other forms need X in memory, and have to hold out each row once.
    max_time : float, optional
        After this many seconds no further member is started, and the model is made of those that have finished.
    random_state : int, RandomState or None, default=0
        The seed of the folds and of the members' starts. With a number, the result is the same whatever the workers
        and the chunks.
    store : path or fsspec URL, optional
        Where to keep the fit as it goes. The same call resumes from it, and `dcvx.load` opens it.

    Attributes
    ----------
    weights_ : pandas.Series
        The weight of each member, by name. They add up to 1.
    cv_score_ : float
        R² on the held-out rows.

    See Also
    --------
    ConvexRegressor : The optimum of the convex regression problem, proved.

    Examples
    --------
    >>> import numpy as np
    >>> import dcvx
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-2, 2, size=(45, 2))
    >>> y = (X**2).sum(axis=1) + rng.normal(0, 0.1, size=45)
    >>> model = dcvx.ConvexEnsemble().fit(X, y)
    >>> model.cv_score_ > 0.98
    True
    >>> model.predict([[1, 1]]).round()
    array([2.])
    """

    _kind = "ensemble"
    cv: Any

    def __init__(
        self,
        *,
        shape: str = "convex",
        monotonic_cst: Any = None,
        slope_bounds: Any = None,
        value_bounds: Any = None,
        linear_features: Any = None,
        cv: Any = 5,
        max_time: float | None = None,
        random_state: Any = 0,
        store: Location | None = None,
        verbose: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Any, Any]:
        """Give for each row an interval that is likely to hold its target.

        The intervals come from the residuals of held-out rows, and are wider where those are larger. The coverage
        holds on average over new rows that are like the training rows, each counted once whatever its weight.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The rows, in memory or lazy. Named columns are matched by name.
        coverage : float, default=0.9
            The share of new targets that the intervals should hold, between 0 and 1.

        Returns
        -------
        low : ndarray of shape (n_rows,)
            The lower ends. Lazy input gives a Dask array.
        high : ndarray of shape (n_rows,)
            The upper ends, likewise.

        Warns
        -----
        dcvx.FitWarning
            If there were too few training rows for so high a coverage.

        Examples
        --------
        >>> import numpy as np
        >>> import dcvx
        >>> X = np.linspace(-2, 2, 45)[:, None]
        >>> y = X[:, 0] ** 2 + np.random.default_rng(0).normal(0, 0.3, size=45)
        >>> low, high = dcvx.ConvexEnsemble(cv=3).fit(X, y).predict_interval([[1.0]], coverage=0.9)
        >>> print(0 < low[0] < 1 < high[0] < 2)
        True
        """
        ends = self._evaluate(self._interval_ends(coverage), X, "predict-interval", 2)
        return ends[:, 0], ends[:, 1]

    def planes(self, max_error: float | None = None) -> tuple[Floats, Floats]:
        """Give tangent planes of the fitted function, for instance to put it in an optimisation model.

        The maximum over k of ``intercepts[k] + slopes[k] @ x``, plus any linear term, is nowhere above the function.
        For a concave fit, the minimum is nowhere below it. The bound that `predict` keeps is one of the planes,
        unless there is a linear term.

        Parameters
        ----------
        max_error : float, optional
            How far that may be from the function at any training row, in the units of y. By default it is 1% of the
            standard deviation of y. Of more than 100,000 rows, the model keeps a sample for this.

        Returns
        -------
        intercepts : ndarray of shape (n_planes,)
            The value of each plane at the origin.
        slopes : ndarray of shape (n_planes, n_convex_features)
            Its slopes.

        Examples
        --------
        >>> import numpy as np
        >>> import dcvx
        >>> X = np.linspace(-2, 2, 45)[:, None]
        >>> model = dcvx.ConvexEnsemble(cv=3).fit(X, X[:, 0] ** 2)
        >>> intercepts, slopes = model.planes(max_error=0.1)
        >>> print(abs((intercepts + X @ slopes.T).max(axis=1) - model.predict(X)).max() <= 0.1)
        True
        """
        model = self._fitted_model()
        if model.columns.linear and np.isfinite(model.surface.bounds).any():
            warn("These planes leave out value_bounds, which holds for their sum with the linear term.")
        max_error = 0.01 * abs(model.scaling.y_scale) if max_error is None else max_error
        return model.tangents(checked_max_error(max_error))

    def _own_parameters(self, given: dict[str, Any], columns: Columns) -> dict[str, Any]:
        return {"value_bounds": checked_value_bounds(given["value_bounds"])}

    def _fit_model(self, rows: Rows, options: Settings, observers: Observers) -> Ensemble:
        folds = checked_folds(self.cv, rows)
        given = fold_of_each_row(folds, len(rows.sample.y)) if rows.sample and isinstance(folds, list) else None
        parameters = {**options.parameters, "cv": identity_of_folds(folds)}
        settings = options._replace(parameters=parameters, fold_of_row=given)
        return run_fit(fit_ensemble, rows, settings, self.store, observers.announce)

    def _adopt(self, model: Ensemble) -> Self:
        self.weights_, self.cv_score_ = pd.Series(model.weights, name="weight"), model.held_out_score
        return super()._adopt(model)

    def _interval_ends(self, coverage: float) -> Callable[..., Floats]:
        model = self._fitted_model()
        require(is_number(coverage) and 0 < coverage < 1, "coverage", coverage, "a number between 0 and 1")
        if coverage > (most := model.intervals.most_coverage) + 1e-12:
            warn(f"There were too few training rows for a coverage of {coverage:g}. These intervals have {most:.6g}.")
        return model.interval_ends(float(coverage))


@documented_like(ConvexRegressor, attributes=["coef_", "coef_names_", "n_features_in_", "feature_names_in_"])
class MaxAffineRegressor(SumRegressor[MaxAffine]):
    """The maximum of a few planes that fits the data best, for instance to put in an optimisation model.

    For a concave shape it is their minimum. With one feature it searches for the best breakpoints. With more, the
    planes start from the slopes of a certified fit, and a local search lowers their error. The problem is not convex,
    so no optimum is claimed.

    Parameters
    ----------
    n_planes : int, default=8
        The most planes to use. One that would gain nothing is left out. With several features, so is one that gains
        no more than it could by following noise.
    through : tuple (X, y), optional
        Points that the function passes through exactly, before any linear term. X has a column for each feature that
        is not linear.
    loss : {"squared", "huber"}, default="squared"
        What is minimised. Huber's loss is linear for large residuals, so that outliers count for less.
    random_state : int, RandomState or None, default=0
        The seed of the search. With a number, the result is the same whatever the workers and the chunks.
    store : path or fsspec URL, optional
        Where to keep the fit, which `dcvx.load` opens.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X.

    See Also
    --------
    ConvexEnsemble : Predicts better, and gives as many tangent planes as an error needs.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4], [5]], [5.0, 3.0, 1.0, 2.0, 3.0, 4.0]
    >>> model = dcvx.MaxAffineRegressor(n_planes=2).fit(X, y)
    >>> model.predict([[-1], [10]]).round(2)
    array([7., 9.])
    """

    _kind = "max-affine"

    def __init__(
        self,
        n_planes: int = 8,
        *,
        shape: str = "convex",
        monotonic_cst: Any = None,
        slope_bounds: Any = None,
        through: Any = None,
        loss: str = "squared",
        delta: float = 1.0,
        linear_features: Any = None,
        random_state: Any = 0,
        store: Location | None = None,
        verbose: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def planes(self) -> tuple[Floats, Floats]:
        """Give the planes of the fitted function.

        The function is the maximum over k of ``intercepts[k] + slopes[k] @ x``, or the minimum for a concave fit,
        plus any linear term.

        Returns
        -------
        intercepts : ndarray of shape (n_planes,)
            The value of each plane at the origin. There may be fewer than `n_planes`.
        slopes : ndarray of shape (n_planes, n_convex_features)
            Its slopes. With one feature, the planes are in order from left to right.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4], [5]], [5.0, 3.0, 1.0, 2.0, 3.0, 4.0]
        >>> intercepts, slopes = dcvx.MaxAffineRegressor(n_planes=2).fit(X, y).planes()
        >>> intercepts.round(2), slopes.round(2).ravel()
        (array([ 5., -1.]), array([-2.,  1.]))
        """
        return self._fitted_model().planes()

    def _own_parameters(self, given: dict[str, Any], columns: Columns) -> dict[str, Any]:
        require(is_count(given["n_planes"]), "n_planes", given["n_planes"], "a positive whole number")
        require(given["loss"] in ("squared", "huber"), "loss", given["loss"], '"squared" or "huber" for a few planes')
        require(is_number(given["delta"]) and given["delta"] > 0, "delta", given["delta"], "a positive number")
        check_loss_parameters(DEFAULTS | given)
        return {
            "n_planes": int(given["n_planes"]),
            "through": checked_through(given["through"], columns),
            "loss": given["loss"],
            "delta": float(given["delta"]),
        }

    def _fit_model(self, rows: Rows, options: Settings, observers: Observers) -> MaxAffine:
        return run_fit(fit_max_affine, rows, options, self.store, observers.announce)
