"""What both estimators do, apart from choosing γ."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from copy import copy
from typing import Any, Self

import numpy as np
import scipy.sparse
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from dcvx._common.events import Listener, Observers
from dcvx._dataflow.placement import current_runner, local_runner
from dcvx._diagnostics.dashboard import dashboard_feed
from dcvx._diagnostics.progress import progress_display
from dcvx._diagnostics.summary import shortfall
from dcvx._estimators.checks import checked_options, is_number, require
from dcvx._fitting.cross_validation import Search
from dcvx._fitting.fit import fit_model, save_model
from dcvx._ingest.by_row import r_squared_of
from dcvx._ingest.rows import Rows
from dcvx._io.in_memory import checked_features, matched_columns
from dcvx._kernels.jit import Floats
from dcvx._model.approximate import compressed, smoothed
from dcvx._model.model import Model
from dcvx._problem.columns import Columns
from dcvx._problem.options import Options
from dcvx._store.root import Location


class Regressor(RegressorMixin, BaseEstimator):
    linear_features: Any
    store: Location | None
    verbose: bool
    callback: Listener | None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (N, n) and y of shape (N,). A weight of 2 equals a repeated row."""
        from dcvx._io import lazy  # Dask's arrays are slow to import, and the command line does without them

        self._fit_rows(lazy.rows_of(X, y, sample_weight, self.linear_features))
        return self

    def predict(self, X: Any) -> Any:
        """The fitted function at each row of X, of shape (rows,). Lazy input gives a Dask array."""
        return self._evaluate(self._fitted_model().surface.values, X, "predict", None)

    def gradient(self, X: Any) -> Any:
        """The slopes in the convex features at each row of X. Where planes meet, those of one of them."""
        model = self._fitted_model()
        return self._evaluate(model.surface.gradients, X, "gradient", len(model.columns.convex))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions. Lazy input is read a chunk at a time."""
        from dcvx._io import lazy

        model = self._fitted_model()
        X = matched_columns(X, model.columns.names)
        if lazy.lazy_rows(X, model.columns, type(self).__name__) is None:
            return float(super().score(X, y, sample_weight))
        with current_runner() as runner:
            return r_squared_of(lazy.rows_of(X, y, sample_weight, None, model.columns), model.surface, runner)

    def planes(self) -> tuple[Floats, Floats]:
        """Intercepts a, of shape (K,), and slopes B, of shape (K, n), in the convex features.

        The fitted function is max(a + B·x), or the minimum for a concave fit, plus any linear term.
        """
        return self._fitted_model().planes()

    def compress(self, max_error: float) -> Self:
        """A model on fewer planes, within `max_error` of this one at every training point."""
        return self._approximated(compressed, max_error)

    def smooth(self, max_error: float) -> Self:
        """A differentiable model with the same shape and slope bounds, within `max_error` of this one everywhere."""
        return self._approximated(smoothed, max_error)

    def to_xarray(self) -> xr.Dataset:
        """The fit by row and the history by iteration, with the report as attributes."""
        return self._fitted_model().to_xarray()

    def save(self, path: Location) -> None:
        """Write the fit as a zarr store, which `dcvx.load` opens."""
        save_model(self._fitted_model(), path)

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

    def _options(self, columns: Columns) -> Options:
        return checked_options(self.get_params(deep=False), columns)

    def _search(self, rows: Rows) -> Search | None:
        return None

    def _fit_rows(self, rows: Rows) -> None:
        options, search = self._options(rows.columns), self._search(rows)
        with ExitStack() as stack:
            displays = [stack.enter_context(progress_display())] if self.verbose else []
            listeners = [*(display.update for display in displays), *([self.callback] if self.callback else [])]
            observers = Observers(
                [*stack.enter_context(dashboard_feed()), *listeners], [display.announce for display in displays]
            )
            self._adopt(fit_model(rows, options, search, self.store, observers))
        if self.report_.status != "optimal":
            warnings.warn(shortfall(self._model), ConvergenceWarning, stacklevel=3)

    def _adopt(self, model: Model) -> Self:
        self._model, columns = model, model.columns
        self.report_, self.n_iter_, self.n_features_in_ = model.report, model.report.n_iter, columns.count
        for name in ("feature_names_in_", "coef_", "coef_names_"):
            self.__dict__.pop(name, None)
        if columns.names:
            self.feature_names_in_ = np.array(columns.names, dtype=object)
        if columns.linear:
            self.coef_, self.coef_names_ = (
                model.data.scaling.user_coef(model.coef),
                np.array(columns.term_labels, object),
            )
        return self

    def _approximated(self, approximate: Callable[[Model, float], Model], max_error: float) -> Self:
        require(is_number(max_error) and max_error > 0, "max_error", max_error, "a positive number, in the units of y")
        other: Self = copy(self).set_params(store=None)  # a parameter may be a generator, which cannot be cloned
        return other._adopt(approximate(self._fitted_model(), float(max_error)))

    def _fitted_model(self) -> Model:
        if not hasattr(self, "_model"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._model

    def _by_row(self) -> Model:
        model = self._fitted_model()
        if model.fitted is None:
            raise AttributeError(
                "A compressed or smoothed model, or one loaded from a fit to millions of lazy rows, has no results "
                "by row. Use predict(X) and gradient(X), or to_xarray() for the fit by point."
            )
        return model

    def _evaluate(self, function: Callable[..., Any], X: Any, name: str, width: int | None) -> Any:
        from dcvx._io import lazy

        columns = self._model.columns
        X = matched_columns(X, columns.names)
        if (rows := lazy.lazy_rows(X, columns, type(self).__name__)) is not None:
            return lazy.map_rows(function, rows, columns, name, width)
        return function(checked_features(X, columns, fitted_by=type(self).__name__), local_runner())
