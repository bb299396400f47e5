"""What the estimators with a certified optimum do, apart from choosing γ."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import scipy.sparse
import xarray as xr

from dcvx._common.errors import warn
from dcvx._common.events import Observers
from dcvx._estimators.base import Regressor
from dcvx._fitting.cross_validation import Search
from dcvx._fitting.fit import fit_model
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats
from dcvx._model.approximate import compressed, distinct_planes, smoothed
from dcvx._model.model import Model
from dcvx._parameters.certified_options import checked_options
from dcvx._parameters.checks import checked_max_error
from dcvx._problem.options import Columns, Options


class CertifiedRegressor(Regressor[Model]):
    """Such an estimator solves the convex regression problem, and has a plane for each distinct point."""

    def planes(self) -> tuple[Floats, Floats]:
        """Give the planes of the fitted function, for instance to put them in an optimisation model.

        The function is the maximum over k of ``intercepts[k] + slopes[k] @ x``, or the minimum for a concave fit,
        plus any linear term. A plane that several points share is given once.

        Returns
        -------
        intercepts : ndarray of shape (n_planes,)
            The value of each plane at the origin.
        slopes : ndarray of shape (n_planes, n_convex_features)
            Its slopes.

        Warns
        -----
        dcvx.FitWarning
            For a model from `smooth`, which is only near to the maximum of its planes.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> intercepts, slopes = model.planes()
        >>> print((intercepts + slopes @ [4]).max().round(2))
        4.0
        """
        model = self._fitted_model()
        if model.smoothing is not None:
            warn(
                "These planes are not the smooth model: they are those of the fit that it smooths, and their "
                f"maximum or minimum differs from predict by up to {model.smoothing:g}."
            )
        return distinct_planes(*model.planes(), model.data.scaling)

    def compress(self, max_error: float) -> Self:
        """Make a model with fewer planes that stays near this one.

        Parameters
        ----------
        max_error : float
            How far it may be from this model at any training point, in the units of y.

        Returns
        -------
        estimator
            A new fitted estimator, whose `report_` has its own objective and gap. It has no `fitted_` or `slopes_`.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> len(model.compress(max_error=1.0).planes()[0]) < len(model.planes()[0])
        True
        """
        return self._approximated(compressed, max_error)

    def smooth(self, max_error: float) -> Self:
        """Make a differentiable model, with the same shape and bounds on the slopes, that stays near this one.

        Parameters
        ----------
        max_error : float
            How far it may be from this model anywhere, in the units of y.

        Returns
        -------
        estimator
            A new fitted estimator, which is a soft maximum of the planes. It has no `fitted_` or `slopes_`.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> print(abs(model.smooth(max_error=0.1).predict(X) - model.predict(X)).max() <= 0.1)
        True
        """
        return self._approximated(smoothed, max_error)

    def to_xarray(self) -> xr.Dataset:
        """Give the fit and its history as labelled arrays.

        Returns
        -------
        xarray.Dataset
            `fitted` and `slopes` by row, the bounds and the gap by iteration, and the report as attributes. A fit to
            cells, or one that keeps no results by row, has its results by point.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> model.to_xarray().slopes.dims
        ('row', 'feature')
        """
        return self._fitted_model().to_xarray()

    @property
    def fitted_(self) -> Any:
        return self._by_row().fitted

    @property
    def slopes_(self) -> Any:
        return self._by_row().row_slopes

    @property
    def multipliers_(self) -> scipy.sparse.sparray:
        """Build θ as an N×N sparse array, with entry (i, j) for point i against plane j."""
        return self._fitted_model().multipliers()

    def _options(self, columns: Columns) -> Options:
        return checked_options(self.get_params(deep=False), columns)

    def _search(self, rows: Rows) -> Search | None:
        return None

    def _fit_model(self, rows: Rows, options: Options, observers: Observers) -> Model:
        return fit_model(rows, options, self._search(rows), self.store, observers, self.method == "auto")

    def _adopt(self, model: Model) -> Self:
        self.report_, self.n_iter_ = model.report, model.report.n_iter
        return super()._adopt(model)

    def _approximated(self, approximate: Callable[[Model, float], Model], max_error: float) -> Self:
        other: Self = copy(self).set_params(store=None)  # A parameter may be a generator, which clone refuses.
        other._location = None
        return other._adopt(approximate(self._fitted_model(), checked_max_error(max_error)))

    def _by_row(self) -> Model:
        model = self._fitted_model()
        if model.fitted is None:
            raise AttributeError(
                "A compressed or smoothed model, or one loaded from a fit to millions of lazy rows, has no results "
                "by row. Use predict(X) and gradient(X), or to_xarray() for the fit by point."
            )
        return model
