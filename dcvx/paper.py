"""The error bounds of Aybat and Wang's paper, evaluated for a fitted `ConvexRegressor`.

They compare a fit with the plain least-squares fit y*. Norms run over the distinct points, and slopes are
measured as in the penalty. With `standardize=False` and no weights or ties, these are the printed formulas.
"""

import math
from typing import NamedTuple

from dcvx._common.errors import InputError
from dcvx._estimators.certified import CertifiedRegressor
from dcvx._model.model import Model
from dcvx._problem.variables import squared_norms
from dcvx._solvers.paper.dual_step import squared_norm_of_c

__all__ = ["Theorem2", "lemma1_bound", "sigma_max", "slope_norm", "theorem2_bounds"]


class Theorem2(NamedTuple):
    """The two bounds of the paper's Theorem 2, as `theorem2_bounds` returns them.

    Attributes
    ----------
    distance : float
        A bound on ‖y_δ − y*‖, the distance from the fit without a penalty.
    infeasibility : float
        A bound on ‖(A₁y_δ + A₂ξ_δ)₋‖, the violation of the constraints.

    Examples
    --------
    >>> import dcvx
    >>> distance, infeasibility = dcvx.paper.Theorem2(distance=0.2, infeasibility=0.1)
    """

    distance: float
    infeasibility: float


def slope_norm(model: CertifiedRegressor) -> float:
    """Compute the weighted norm ‖ξ‖ of a fit's slopes.

    As γ falls it rises to B_ξ = ‖ξ*‖, so a fit with ``gamma=0`` estimates B_ξ from below.

    Parameters
    ----------
    model : ConvexRegressor or ConvexRegressorCV
        A fit by least squares, which may be monotone or have slope bounds.

    Returns
    -------
    float
        The norm, with the slopes measured as in the penalty.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> round(dcvx.paper.slope_norm(model), 1)
    6.3
    """
    fitted = _least_squares(model)
    problem, units = fitted.data.problem, fitted.data.problem.units
    return math.sqrt(units.objective * float(problem.weight @ squared_norms(fitted.fit.slopes))) / units.x


def sigma_max(model: CertifiedRegressor) -> float:
    """Compute σ_max(C), the largest singular value of the constraints between blocks, without forming C.

    Parameters
    ----------
    model : ConvexRegressor or ConvexRegressorCV
        A fit by least squares, which may be monotone or have slope bounds.

    Returns
    -------
    float
        The singular value, for the blocks that the fit used.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(block_size=3).fit(X, y)
    >>> dcvx.paper.sigma_max(model) > 0
    True
    """
    return math.sqrt(squared_norm_of_c(_least_squares(model).data.problem))


def lemma1_bound(model: CertifiedRegressor, b_xi: float) -> float:
    """Bound the distance ‖y(γ) − y*‖ by which the penalty moves the optimum, as in Lemma 1.

    Parameters
    ----------
    model : ConvexRegressor or ConvexRegressorCV
        A fit by least squares, which may be monotone or have slope bounds.
    b_xi : float
        The paper's B_ξ, a bound on the norm of the slopes of the fit without a penalty. See `slope_norm`.

    Returns
    -------
    float
        B_ξ·√γ, divided by the root of the least weight of a point.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0.01).fit(X, y)
    >>> round(dcvx.paper.lemma1_bound(model, b_xi=7.0), 3)
    0.7
    """
    if not b_xi >= 0:
        raise InputError(f"b_xi must be zero or more, not {b_xi!r}.")
    return b_xi * math.sqrt(model.report_.gamma / _lightest(_least_squares(model)))


def theorem2_bounds(model: CertifiedRegressor, b_xi: float) -> Theorem2:
    """Bound the error of the blocks' minimiser at the fit's multipliers, as in Theorem 2.

    The theorem's δ is ``objective - lower_bound``, since the certificate proves the multipliers to be that near
    optimal.

    Parameters
    ----------
    model : ConvexRegressor or ConvexRegressorCV
        A fit by least squares, which may be monotone or have slope bounds.
    b_xi : float
        The paper's B_ξ, a bound on the norm of the slopes of the fit without a penalty. See `slope_norm`.

    Returns
    -------
    Theorem2
        The two bounds. The one on the distance holds for `fitted_` too.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0.01).fit(X, y)
    >>> dcvx.paper.theorem2_bounds(model, b_xi=7.0).distance < 1
    True
    """
    fitted, report = _least_squares(model), model.report_
    delta = max(report.objective - report.lower_bound, 0.0)
    # The printed L_g supposes that γ is the smaller of the two curvatures.
    error = math.sqrt(2 * delta / (min(report.gamma, 1.0) * _lightest(fitted))) * sigma_max(model)
    return Theorem2(lemma1_bound(model, b_xi) + error, error)


def _least_squares(model: CertifiedRegressor) -> Model:
    fitted = model._fitted_model()
    if others := [name for name in (*fitted.options.models, *fitted.identity.derived_by) if name != "slope_bounds"]:
        raise InputError(f"The paper's bounds are for its least-squares problem, and this fit has {others[0]}.")
    return fitted.whole()


def _lightest(model: Model) -> float:
    return float(model.data.problem.weight.min() * model.data.problem.units.weight)
