"""The estimator that users touch."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
import scipy.sparse
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from dcvx._dataflow.placement import local_runner
from dcvx._diagnostics.progress import progress_display
from dcvx._fit import fit_model, save_model
from dcvx._ingest.rows import Rows
from dcvx._io.arrays import checked_features, matched_columns
from dcvx._io.lazy import lazy_rows, map_rows, rows_of
from dcvx._model import Model
from dcvx._options import checked_options
from dcvx._report import Audience, Listener
from dcvx._store.root import Location, Root
from dcvx._store.store import Store

_WAYS_ON = {
    "max_iter": "Raise max_iter to go further.",
    "max_time": "Raise max_time to go further.",
    "stalled": "The gap stopped falling; a larger tol or gamma is easier to reach.",
    "paper_rule": "The paper's stopping rule is looser than the certificate.",
}


class ConvexRegressor(RegressorMixin, BaseEstimator):
    """Fit a convex or concave function by least squares, and prove how near optimal the fit is.

    Finds a value y_i and slopes ξ_i at each row x_i of X that solve

        minimise    ½ Σ w_i (y_i − ȳ_i)²  +  (γ/2) Σ w_i ‖s ∘ ξ_i‖²
        subject to  y_i ≥ y_j + ξ_j · (x_i − x_j)   for all i ≠ j     (≤ for concave)

    The fitted function is the maximum of these planes (the minimum for concave). `fit` runs on the current
    `distributed` client if there is one, and on Dask's threads otherwise.

    Parameters
    ----------
    shape : "convex" or "concave"
    monotonic_cst : None, int, sequence of n ints, or dict by column name
        1 for a feature in which the function increases, -1 where it decreases, 0 for neither. One number
        stands for all features.
    gamma : float
        The penalty γ on the slopes. With 0, γ is lowered until the fit stops moving.
    standardize : bool
        Whether s is each column's weighted standard deviation, which leaves γ without a unit, or 1.
    method : "auto", "alcc-newton", "papg", "dual-ascent", "alcc", "ipm" or "subgradient"
        "auto" picks "alcc-newton". The others are the paper's, and slower.
    block_solver : "alcc-newton", "alcc" or "ipm"
        What solves the blocks of "papg" and "dual-ascent".
    method_options : dict, optional
        The paper's constants and its stopping rule; see docs/paper.md.
    block_size : "auto" or int
        Distinct points in a block.
    tol : float
        The relative gap to prove.
    max_iter : int, optional
        A limit on iterations, counting those already in `store`.
    max_time : float, optional
        A limit on this call's seconds. It is checked between iterations.
    max_points : int, optional
        If there are more distinct points than this, fit at most this many weighted cells of the rows instead.
        Without it, more than 2,000,000 distinct points are refused.
    store : path or fsspec URL, optional
        Where the fit keeps its state and its result. The same fit resumes from there.
    verbose : bool
        Show progress on standard error.
    callback : function, optional
        Called with a `dcvx.Progress` after each iteration.

    Attributes
    ----------
    fitted_ : array of shape (N,)
    slopes_ : array of shape (N, n)
        With `fitted_`, feasible for every pair of rows up to rounding, whatever the status. For more than
        2,000,000 lazy rows, both are Dask arrays.
    report_ : dcvx.Report
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : array of shape (n,)
        Only if the columns of X had names.
    """

    def __init__(
        self,
        *,
        shape: str = "convex",
        monotonic_cst: Any = None,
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
        self.shape = shape
        self.monotonic_cst = monotonic_cst
        self.gamma = gamma
        self.standardize = standardize
        self.method = method
        self.block_solver = block_solver
        self.method_options = method_options
        self.block_size = block_size
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.max_points = max_points
        self.store = store
        self.verbose = verbose
        self.callback = callback

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (N, n) and y of shape (N,). A weight of 2 equals a repeated row."""
        self._fit_rows(rows_of(X, y, sample_weight))
        return self

    def _fit_rows(self, rows: Rows) -> None:
        options = checked_options(self.get_params(deep=False), rows.n_features, rows.names)
        with ExitStack() as stack:
            displays = [stack.enter_context(progress_display())] if self.verbose else []
            listeners = [*(display.update for display in displays), *([self.callback] if self.callback else [])]
            audience = Audience(listeners, [display.announce for display in displays])
            self._adopt(fit_model(rows, options, self.store, audience))
        if self.report_.status != "optimal":
            status, gap = self.report_.status, self.report_.gap
            goal = f"tol={self.tol:g}" if gap > self.tol else "gamma=0"
            warnings.warn(
                f"The fit stopped ({status}) short of {goal}. It is feasible, with a proved gap of {gap:.1e} "
                f"at gamma={self.report_.gamma:g}. {_WAYS_ON[status]}",
                ConvergenceWarning,
                stacklevel=3,
            )

    def predict(self, X: Any) -> Any:
        """The fitted function at each row of X, of shape (rows,). Lazy input gives a Dask array."""
        return self._evaluate(self._fitted_model().surface.values, X, "predict", ndim=1)

    def gradient(self, X: Any) -> Any:
        """The slopes at each row of X, of shape (rows, n). Where planes meet, those of one of them."""
        return self._evaluate(self._fitted_model().surface.gradients, X, "gradient", ndim=2)

    @property
    def fitted_(self) -> Any:
        return self._by_row().fitted

    @property
    def slopes_(self) -> Any:
        return self._by_row().slopes

    @property
    def multipliers_(self) -> scipy.sparse.sparray:
        """θ as an N×N sparse array, with entry (i, j) for point i against plane j. Built on each access.

        The first row of a tie stands for all of it. For a concave fit, these belong to the convex fit to −y.
        """
        return self._fitted_model().multipliers()

    def to_xarray(self) -> xr.Dataset:
        """The fit by row and the history by iteration, with the report as attributes."""
        return self._fitted_model().to_xarray()

    def save(self, path: Location) -> None:
        """Write the fit as a zarr store, which `dcvx.load` opens."""
        save_model(self._fitted_model(), path)

    def _adopt(self, model: Model) -> None:
        self._model = model
        self.report_, self.n_iter_, self.n_features_in_ = model.report, model.report.n_iter, len(model.labels)
        self.__dict__.pop("feature_names_in_", None)
        if model.feature_names:
            self.feature_names_in_ = np.array(model.feature_names, dtype=object)

    def _fitted_model(self) -> Model:
        if not hasattr(self, "_model"):
            raise NotFittedError("This ConvexRegressor is not fitted yet. Call fit first.")
        return self._model

    def _by_row(self) -> Model:
        model = self._fitted_model()
        if model.fitted is None:
            raise AttributeError(
                f"The store does not keep a result for each of {model.report.n_rows:,} lazy rows. "
                "Use predict(X) and gradient(X), or to_xarray() for the fit by point."
            )
        return model

    def _evaluate(self, function: Callable[..., Any], X: Any, name: str, ndim: int) -> Any:
        X = matched_columns(X, self._model.feature_names)
        lazy = lazy_rows(X)
        rows = checked_features(X) if lazy is None else lazy
        if rows.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {rows.shape[1]} features, but ConvexRegressor is expecting {self.n_features_in_} "
                "features as input."
            )
        return function(rows, local_runner()) if lazy is None else map_rows(function, lazy, name, ndim)


def load(path: Location) -> ConvexRegressor:
    """Open what `save` wrote, or the `store` of a finished fit. The multipliers stay there until asked for."""
    model = Store(Root.open(path)).read_model()
    options = model.options
    changes: dict[str, Any] = {
        "block_size": options.block_size or "auto",
        "method_options": options.method_options or None,
        "monotonic_cst": options.monotonic_cst if any(options.monotonic_cst) else None,
    }
    estimator = ConvexRegressor(**vars(options) | changes)
    estimator._adopt(model)
    return estimator
