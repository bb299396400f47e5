"""The error bounds of Aybat and Wang's paper, evaluated for a fitted `ConvexRegressor`.

They compare a fit with the plain least-squares fit y*. Norms run over the distinct points, and slopes are
measured as in the penalty. With `standardize=False` and no weights or ties, these are the printed formulas.
"""

import math
from typing import NamedTuple

from dcvx._estimators.certified import CertifiedRegressor
from dcvx._model.model import Model
from dcvx._problem.problem import squared_norms
from dcvx._solvers.paper.spectrum import squared_norm_of_c

__all__ = ["Theorem2", "lemma1_bound", "sigma_max", "slope_norm", "theorem2_bounds"]


class Theorem2(NamedTuple):
    distance: float
    """A bound on ‖y_δ − y*‖."""
    infeasibility: float
    """A bound on ‖(A₁y_δ + A₂ξ_δ)₋‖."""


def slope_norm(model: CertifiedRegressor) -> float:
    """‖ξ‖ of a fit, in the weights. As γ falls it rises to B_ξ = ‖ξ*‖, so a `gamma=0` fit estimates B_ξ from below."""
    fitted = _least_squares(model)
    problem, units = fitted.data.problem, fitted.data.problem.units
    return math.sqrt(units.objective * float(problem.weight @ squared_norms(fitted.fit.slopes))) / units.x


def sigma_max(model: CertifiedRegressor) -> float:
    """σ_max(C) for the fit's blocks, found without forming C."""
    return math.sqrt(squared_norm_of_c(_least_squares(model).data.problem))


def lemma1_bound(model: CertifiedRegressor, b_xi: float) -> float:
    """B_ξ·√γ, which bounds ‖y(γ) − y*‖ if `b_xi` is at least ‖ξ*‖."""
    if not b_xi >= 0:
        raise ValueError(f"b_xi must be zero or more, not {b_xi!r}.")
    return b_xi * math.sqrt(model.report_.gamma / _lightest(_least_squares(model)))


def theorem2_bounds(model: CertifiedRegressor, b_xi: float) -> Theorem2:
    """The bounds for the blocks' minimiser at the fit's multipliers. The first holds for `fitted_` too.

    δ is `objective − lower_bound`, since the certificate proves the multipliers to be that near optimal.
    """
    fitted, report = _least_squares(model), model.report_
    delta = max(report.objective - report.lower_bound, 0.0)
    # The printed L_g supposes that γ is the smaller of the two curvatures.
    error = math.sqrt(2 * delta / (min(report.gamma, 1.0) * _lightest(fitted))) * sigma_max(model)
    return Theorem2(lemma1_bound(model, b_xi) + error, error)


def _least_squares(model: CertifiedRegressor) -> Model:
    fitted = model._fitted_model()
    if others := [name for name in fitted.options.models if name != "slope_bounds"] + fitted.identity["derived_by"]:
        raise ValueError(f"The paper's bounds are for its least-squares problem, and this fit has {others[0]}.")
    return fitted


def _lightest(model: Model) -> float:
    return float(model.data.problem.weight.min() * model.data.problem.units.weight)
