"""The estimator for a given number of planes."""

from typing import Any

from dcvx._common.events import Observers
from dcvx._ensemble.max_affine.fit import fit_max_affine
from dcvx._ensemble.run import run_fit
from dcvx._ensemble.sampling import Settings
from dcvx._estimators.docstrings import documented_like
from dcvx._estimators.regressor import ConvexRegressor
from dcvx._estimators.sums import SumRegressor
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats
from dcvx._model.sums.max_affine import MaxAffine
from dcvx._parameters.checks import is_count, require
from dcvx._store.files import Location


@documented_like(ConvexRegressor, attributes=["coef_", "coef_names_", "n_features_in_", "feature_names_in_"])
class MaxAffineRegressor(SumRegressor[MaxAffine]):
    """The maximum of a few planes that fits the data best, for instance to put in an optimisation model.

    For a concave shape it is their minimum. The planes start from the slopes of a certified fit, and a local search
    then lowers their squared error. With one feature the start has the best breakpoints for that fit. The problem is
    not convex, so no optimum is claimed.

    Parameters
    ----------
    n_planes : int, default=8
        The most planes to use. One that would gain nothing is left out. With several features, so is one that gains
        no more than it could by following noise.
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

    _kind, _own_parameter = "max-affine", "n_planes"
    n_planes: int

    def __init__(
        self,
        n_planes: int = 8,
        *,
        shape: str = "convex",
        monotonic_cst: Any = None,
        slope_bounds: Any = None,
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

    def _fit_model(self, rows: Rows, options: Settings, observers: Observers) -> MaxAffine:
        require(is_count(self.n_planes), "n_planes", self.n_planes, "a positive whole number")
        return run_fit(
            fit_max_affine, rows, options.including(n_planes=int(self.n_planes)), self.store, observers.announce
        )
