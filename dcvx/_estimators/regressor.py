"""The estimator for a given γ."""

from typing import Any

from dcvx._common.events import Listener
from dcvx._estimators.certified import CertifiedRegressor
from dcvx._estimators.certified_options import parameters_of
from dcvx._model.model import Model
from dcvx._store.root import Location


class ConvexRegressor(CertifiedRegressor):
    """Fit a convex or concave function by least squares, and prove how near optimal the fit is.

    Finds a value y_i and slopes ξ_i at each row x_i of X that solve

        minimise    ½ Σ w_i (y_i − ȳ_i)²  +  (γ/2) Σ w_i ‖s ∘ ξ_i‖²
        subject to  y_i ≥ y_j + ξ_j · (x_i − x_j)   for all i ≠ j     (≤ for concave)

    The fitted function is the maximum of these planes (the minimum for concave). `fit` runs on the current
    `distributed` client if there is one, and on Dask's threads otherwise. docs/models.md has the objectives of
    the other losses.

    Parameters
    ----------
    shape : "convex" or "concave"
    monotonic_cst : None, int, sequence of n ints, or dict by column name
        1 for a feature in which the function increases, -1 where it decreases, 0 for neither. One number
        stands for all features.
    slope_bounds : (low, high), optional
        Limits on the slopes, in the user's units. Each side is given like `monotonic_cst`; None is no limit.
    lipschitz : float, optional
        A limit on the slopes' 2-norm, in the user's units.
    homogeneous : bool
        Whether every plane passes through the origin.
    loss : "squared", "quantile" or "expectile"
    tau : float
        The level of the quantile or expectile.
    linear_features : list of names or positions, optional
        Columns that enter as one linear term beside the convex function. They may be categorical.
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
    coef_, coef_names_ : arrays of shape (terms,)
        Only with `linear_features`.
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
        slope_bounds: Any = None,
        lipschitz: float | None = None,
        homogeneous: bool = False,
        loss: str = "squared",
        tau: float = 0.5,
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
        return parameters_of(model) if isinstance(model, Model) and not model.identity["cross_validation"] else None
