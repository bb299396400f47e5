"""The estimator of a frontier and of each firm's efficiency."""

from collections.abc import Collection
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from dcvx._common.errors import InputError, listing
from dcvx._common.events import Observers
from dcvx._estimators.base import Regressor, documented_like
from dcvx._estimators.regressor import ConvexRegressor
from dcvx._fitting.frontier import fit_frontier
from dcvx._frontier.model import FrontierModel
from dcvx._frontier.scores import METHODS
from dcvx._frontier.specification import ENVELOPE, ERROR_TERMS, RETURNS, SHAPES, Specification
from dcvx._ingest.rows import Rows
from dcvx._parameters.checks import check_choice
from dcvx._problem.options import Columns

_CHOICES: dict[str, Collection[str]] = {
    "kind": SHAPES,
    "error": ERROR_TERMS,
    "returns": RETURNS,
    "decomposition": (*METHODS, ENVELOPE),
}
_STEP_PARAMETERS = ("linear_features", "gamma", "tol", "max_time")


@documented_like(ConvexRegressor, attributes=("n_features_in_", "feature_names_in_"))
class StochasticFrontier(Regressor[FrontierModel]):
    """Estimate a production or cost frontier, and how efficient each firm is.

    Each row is a firm. Its target differs from the frontier f by normal noise v and by half-normal inefficiency u::

        ln y = ln f(x) + z·λ + v − u      for production, with f concave and increasing
        ln y = ln f(x) + z·λ + v + u      for cost, with f convex and increasing

    With additive errors the logarithms are left out. The method is StoNED (Kuosmanen and Kortelainen 2012): a function
    of that shape is fitted by least squares, and the skew of its residuals shows how much of them is inefficiency.
    `predict` gives the frontier, and `gradient` its marginal products or marginal costs.

    With multiplicative errors least squares is not a convex problem. It is solved by Gauss-Newton steps, each of which
    is a certified fit. The result is a stationary point, with no proof that it is the optimum.

    Parameters
    ----------
    kind : {"production", "cost"}, default="production"
        For production, X holds the inputs and y the output, and firms lie below the frontier. For cost, X holds the
        outputs and y the cost, and firms lie above it.
    error : {"multiplicative", "additive"}, default="multiplicative"
        Whether errors are in proportion to the size of a firm, which needs y > 0, or are alike for all sizes.
    returns : {"variable", "constant"}, default="variable"
        The returns to scale. If they are constant, doubling x doubles f.
    decomposition : {"moments", "quasi-likelihood", "envelope"}, default="moments"
        How the residuals are split into noise and inefficiency. "envelope" is data envelopment analysis, which allows
        for no noise and puts the frontier on the best firms. It takes no `linear_features`, `gamma` or `max_time`.
    linear_features : list of str or int, optional
        The names or positions of the contextual variables z, which describe a firm's conditions. They may be
        categorical.
    gamma : float, default=0.0
        The penalty on the slopes in each least-squares step, as in `ConvexRegressor`. With multiplicative errors it is
        on the slopes relative to f.
    tol : float, default=1e-4
        The relative gap to prove in the last step. The steps end when one changes f by less than ``sqrt(tol) / 10``.
    max_time : float, optional
        A limit on the seconds of one call of `fit`. It is checked between iterations.

    Attributes
    ----------
    efficiency_ : ndarray of shape (n_rows,)
        Each firm's efficiency, from 0 to 1. With multiplicative errors it is exp(−u). With additive errors it is
        (f − u)/f for production and f/(f + u) for cost, where f is the frontier at the firm. An envelope gives y/f
        for production and f/y for cost, and its best firms score 1.
    inefficiency_ : ndarray of shape (n_rows,)
        Each firm's u, as its expected value given the residual (Jondrow, Lovell, Materov and Schmidt 1982).
    residuals_ : ndarray of shape (n_rows,)
        The residuals of least squares, in logarithms if the errors are multiplicative.
    sigma_u_ : float
        The scale of inefficiency. It is 0 if the residuals are skewed the wrong way. For an envelope it is the
        root mean square of u.
    sigma_v_ : float
        The standard deviation of the noise. It is 0 if the residuals are too skewed to leave room for any.
    skewness_pvalue_ : float
        How likely so much skew in the residuals would be if no firm were inefficient. It is NaN for an envelope.
    mean_inefficiency_ : float
        The mean of u, by which a least-squares fit is moved to become the frontier.
    coef_ : ndarray of shape (n_terms,)
        The coefficients λ of the contextual variables.
    coef_stderr_ : ndarray of shape (n_terms,)
        Their standard errors. They allow for the freedom of f, and for the part of z that follows the features.
    coef_names_ : ndarray of shape (n_terms,)
        The names of those terms.
    report_ : dcvx.Report
        The bounds that were proved in the last step. With multiplicative errors its status is "stationary" at best.
    n_iter_ : int
        The number of least-squares steps.

    See Also
    --------
    ConvexRegressor : Fits the mean, or a quantile, with the same shapes.

    Examples
    --------
    >>> import numpy as np
    >>> import dcvx
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(1, 10, size=(500, 1))
    >>> y = np.sqrt(X[:, 0]) * np.exp(rng.normal(0, 0.1, 500) - abs(rng.normal(0, 0.3, 500)))
    >>> model = dcvx.StochasticFrontier().fit(X, y)
    >>> round(model.sigma_u_, 1), round(model.sigma_v_, 1)
    (0.3, 0.1)
    >>> model.predict([[4.0]]).round(1)
    array([2.])
    """

    def __init__(
        self,
        *,
        kind: str = "production",
        error: str = "multiplicative",
        returns: str = "variable",
        decomposition: str = "moments",
        linear_features: Any = None,
        gamma: float = 0.0,
        tol: float = 1e-4,
        max_time: float | None = None,
        verbose: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.get_params()["error"] == "multiplicative"
        return tags

    def _options(self, columns: Columns) -> Specification:
        given = self.get_params(deep=False)
        for name, choices in _CHOICES.items():
            check_choice(name, given[name], choices)
        step = ConvexRegressor(
            shape=SHAPES[given["kind"]],
            monotonic_cst=1,
            homogeneous=given["returns"] == "constant",
            **{name: given[name] for name in (*_STEP_PARAMETERS, "verbose")},
        )
        if given["decomposition"] == ENVELOPE:
            unused = {"gamma": given["gamma"], "max_time": given["max_time"], "linear_features": columns.linear}
            if names := [name for name, value in unused.items() if value]:
                raise InputError(f"An envelope solves a linear program for each firm, and takes no {listing(names)}.")
            step.set_params(loss="quantile", tau=0.0 if given["kind"] == "cost" else 1.0)
        return Specification(**{name: given[name] for name in _CHOICES}, options=step._options(columns))

    def _fit_model(self, rows: Rows, options: Specification, observers: Observers) -> FrontierModel:
        return fit_frontier(rows, options, observers)

    @classmethod
    def _parameters_of(cls, model: Any) -> dict[str, Any] | None:
        if not isinstance(model, FrontierModel):
            return None
        of_steps = {name: getattr(model.specification.options, name) for name in _STEP_PARAMETERS}
        return model.specification.choices | of_steps | {"linear_features": model.columns.linear or None}

    def _adopt(self, model: FrontierModel) -> Self:
        super()._adopt(model)
        self.efficiency_, self.inefficiency_, self.residuals_ = model.efficiency, model.inefficiency, model.residuals
        self.sigma_u_, self.sigma_v_ = model.decomposition
        self.mean_inefficiency_, self.skewness_pvalue_ = model.mean_inefficiency, model.skewness_pvalue
        self.coef_, self.coef_stderr_ = model.surface.coef, model.coef_stderr
        self.coef_names_ = np.array(model.columns.term_labels, object)
        self.report_, self.n_iter_ = model.last_step.report, model.n_steps
        return self
