"""The estimators with a certified optimum: one for a given γ, and one that chooses γ by cross-validation."""

from typing import Any, Self

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Listener
from dcvx._estimators.base import documented_like
from dcvx._estimators.certified import CertifiedRegressor
from dcvx._fitting.cross_validation import Search
from dcvx._ingest.rows import Rows
from dcvx._model.model import Model
from dcvx._parameters.certified_options import checked_options, parameters_of
from dcvx._parameters.checks import checked_folds, is_number, require
from dcvx._problem.options import Columns, Options
from dcvx._store.root import Location


class ConvexRegressor(CertifiedRegressor):
    """Fit a convex or concave function to data, and prove how near optimal the fit is.

    Use it when you know the shape of a relation but not its formula. With the default loss it finds a value y_i and
    slopes ξ_i at each row x_i of X, whose target is ȳ_i and whose weight is w_i, that solve::

        minimise    ½ Σ w_i (y_i − ȳ_i)²  +  (γ/2) Σ w_i ‖s ∘ ξ_i‖²
        subject to  y_i ≥ y_j + ξ_j · (x_i − x_j)   for all i ≠ j     (≤ for concave)

    Each row thus has a plane, and the fitted function is the maximum of the planes (the minimum for concave). `fit`
    runs on the current Dask client if there is one, and on Dask's threads otherwise.

    Parameters
    ----------
    shape : {"convex", "concave"}, default="convex"
        The shape of the function.
    monotonic_cst : int, list of int or dict, optional
        1 for a feature in which the function increases, -1 where it decreases, and 0 for neither. Give one number
        for all features, a list with a number for each, or a dict by column name.
    slope_bounds : tuple (low, high), optional
        Limits on the slopes, in your units. Each side is given like `monotonic_cst`, and None means no limit.
    lipschitz : float, optional
        A limit on the 2-norm of the slopes, in your units.
    homogeneous : bool, default=False
        Whether every plane passes through the origin, which gives constant returns to scale.
    value_bounds : tuple (low, high), optional
        Limits on the function's values at the rows, before any linear term. None means no limit. The one that the
        shape can keep everywhere (low for convex, high for concave) also holds in `predict`.
    through : tuple (X, y), optional
        Points that the function passes through exactly, before any linear term. X has a column for each feature that
        is not linear. A point that is no row adds its slopes to the penalty, with the median weight of the points.
    loss : {"squared", "quantile", "expectile", "huber"}, default="squared"
        What is minimised. The squared loss fits the mean, and the next two fit the quantile or expectile `tau`.
        Huber's loss is squared for small residuals and linear for large ones, so that outliers count for less.
    tau : float, default=0.5
        The level of the quantile or expectile, between 0 and 1. The quantile 1 is the envelope that lies on or above
        every row, and the quantile 0 is the one on or below.
    delta : float, default=1.0
        The residual, in standard deviations of y, beyond which Huber's loss is linear. Targets that lie very far from
        the rest do not count in that standard deviation.
    linear_features : list of str or int, optional
        The names or positions of columns that enter as a linear term beside the convex function. They may be
        categorical.
    gamma : float, default=1e-3
        The penalty γ on the slopes. A larger one gives a flatter, smoother fit. Use 0 for no penalty, as for data
        without noise, and `ConvexRegressorCV` to choose it from the data.
    standardize : bool, default=True
        Whether s is each column's weighted standard deviation, which leaves γ without a unit. Otherwise s is 1.
    method : {"auto", "alcc-newton", "papg", "dual-ascent", "alcc", "ipm", "subgradient"}, default="auto"
        The algorithm. "alcc-newton" does the least work, and "papg" spreads its work best over a cluster. "auto" picks
        one of these two by their projected time and memory. The others are from Aybat and Wang's paper, and are slow.
    block_solver : {"alcc-newton", "alcc", "ipm"}, default="alcc-newton"
        What solves the blocks of "papg" and "dual-ascent".
    method_options : dict, optional
        The paper's constants and its stopping rule. The manual's page on the paper lists them.
    block_size : int or "auto", default="auto"
        The number of distinct points in a block, which is the unit of parallel work.
    tol : float, default=1e-4
        The relative gap to prove between the fit's objective and the optimum, from 1e-12 to below 1.
    max_iter : int, optional
        A limit on the iterations, counting those already in `store`.
    max_time : float, optional
        A limit on the seconds of one call of `fit`. It is checked between iterations, and a last certificate
        follows it.
    max_points : int, optional
        If there are more distinct points than this, the rows are reduced to at most this many weighted cells, and
        the proof is for the cells. Without it, more than 2,000,000 distinct points are refused.
    store : path or fsspec URL, optional
        Where the fit keeps its state and its result, as a zarr store. The same fit resumes from there.
    verbose : bool, default=False
        Whether to show progress on standard error.
    callback : callable, optional
        A function that is called with a `dcvx.Progress` after each iteration.

    Attributes
    ----------
    fitted_ : ndarray of shape (n_rows,)
        The fitted value at each training row, with any linear term. For more than 2,000,000 lazy rows, this and
        `slopes_` are Dask arrays.
    slopes_ : ndarray of shape (n_rows, n_convex_features)
        The slopes at each training row. With the fitted values they satisfy the constraint for every pair of rows,
        up to rounding, whatever the status.
    multipliers_ : sparse array of shape (n_rows, n_rows)
        The Lagrange multipliers θ, with entry (i, j) for point i against plane j. It is built on each access. The
        first row of a tie stands for all of it. For a concave fit, they belong to the convex fit to −y. A
        point of `through` that is no row has a row and a column after the others.
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the linear term. It exists only with `linear_features`.
    coef_names_ : ndarray of shape (n_terms,)
        The names of those terms, such as "cut=Ideal" for a level of a category.
    report_ : dcvx.Report
        The status, and the bounds between which the optimum lies.
    n_iter_ : int
        The number of iterations.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the columns of X, if they had names.

    See Also
    --------
    ConvexRegressorCV : Chooses `gamma` by cross-validation.
    load : Opens a saved fit.

    Examples
    --------
    >>> import numpy as np
    >>> import dcvx
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 4, size=(200, 1))
    >>> y = np.sqrt(X[:, 0]) + rng.normal(0, 0.1, size=200)
    >>> model = dcvx.ConvexRegressor(shape="concave", monotonic_cst=1).fit(X, y)
    >>> model.report_.status
    'optimal'
    >>> model.predict([[1.0], [2.25]]).round(1)
    array([1. , 1.5])
    """

    def __init__(
        self,
        *,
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
        gamma: float = 1e-3,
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
        return parameters_of(model) if isinstance(model, Model) and not model.gamma_choice else None


_GAMMAS = [1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4]


@documented_like(ConvexRegressor)
class ConvexRegressorCV(CertifiedRegressor):
    """A `ConvexRegressor` whose penalty γ is chosen by cross-validation.

    With more than two or three features, a small γ lets the fit follow the noise. This estimator takes the γ with
    the least loss on held-out rows, and then fits all rows with it. Only that last fit is certified.

    Parameters
    ----------
    gammas : list of float, optional
        The positive candidates for γ. By default there are eight, from 1 to 1e-4, and smaller ones are added for as
        long as the held-out error falls.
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
        if not isinstance(model, Model) or not (search := model.identity.settings["cross_validation"]):
            return None
        went_on = model.gamma_choice and len(model.gamma_choice.gammas) > len(search["gammas"])
        parameters = parameters_of(model) | {"gammas": None if went_on else search["gammas"], "cv": search["cv"]}
        del parameters["gamma"]
        return parameters

    def _gammas(self) -> list[float]:
        gammas = _GAMMAS if self.gammas is None else self.gammas
        is_valid = np.ndim(gammas) == 1 and len(gammas) and all(is_number(gamma) and gamma > 0 for gamma in gammas)
        require(is_valid, "gammas", gammas, "a list of positive numbers")
        return [float(gamma) for gamma in gammas]

    def _options(self, columns: Columns) -> Options:
        options = checked_options(self.get_params(deep=False) | {"gamma": max(self._gammas())}, columns)
        if options.loss_function.kept_side:
            raise InputError("An envelope cannot be cross-validated, since it does not bound rows that are held out.")
        return options

    def _search(self, rows: Rows) -> Search:
        return Search(self._gammas(), checked_folds(self.cv, rows), goes_on=self.gammas is None)

    def _adopt(self, model: Model) -> Self:
        if choice := model.gamma_choice:
            self.gamma_, self.gammas_, self.cv_errors_ = choice.gamma, np.array(choice.gammas), np.array(choice.errors)
        return super()._adopt(model)
