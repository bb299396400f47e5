"""Least squares on link(y) − link(f) − z·λ, as a sequence of certified fits that each start from the one before.

A step replaces link(f) by its tangent at the last fit. With logarithms, that is a fit to the targets f·(1 + ln(y/f))
with the weights 1/f² and the linear terms f·z. The points keep their order and their units throughout.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dcvx._certificate.bounds import Bounds
from dcvx._frontier.specification import Specification
from dcvx._kernels.jit import Floats
from dcvx._problem.points import Finder, Points
from dcvx._problem.problem import Problem
from dcvx._problem.scaling import mean_and_spread
from dcvx._problem.standardize import Grouped, Standardized, datafit_of, standardized
from dcvx._problem.variables import Fit, squared_norms, towards
from dcvx._solvers.loop import Checkpoint, Limits, Loop, Status
from dcvx._solvers.newton.alcc_newton import AlccNewton

Solve = Callable[[Problem, Checkpoint | None, Limits], tuple[Loop, Status]]

_MOST_STEPS = 60  # Ordinary data come to rest in about ten.
_LOOSE_TOL = 1e-2  # The first steps are solved to this gap, since the next tangent changes the problem by more.
_WITHIN_REACH = 30.0  # Once the sum of squares falls by less than this many times tol, γ is nearly low enough.
_LEAST_EARLY_GAMMA = 1e-9  # Only the final steps take γ below this.
_LEAST_SPREAD = 0.01  # A feature's unit is at least this share of its mean.
_KEPT = 0.1  # A step leaves at least this share of each value, so that its logarithm exists.


class _Estimate(NamedTuple):
    """These are the function f and the coefficients λ, in the solvers' units."""

    fit: Fit
    coef: Floats

    def towards(self, other: "_Estimate", share: float) -> "_Estimate":
        fit = Fit(towards(self.fit.values, other.fit.values, share), towards(self.fit.slopes, other.fit.slopes, share))
        return _Estimate(fit, towards(self.coef, other.coef, share))


class LastStep(NamedTuple):
    """This holds the problem and the loop of the last step, and says how the steps ended."""

    data: Standardized
    loop: Loop
    status: Status
    n_steps: int
    movement: float  # The last step changed f by this share, as a root mean square over the firms.


class _Stage(NamedTuple):
    """This says how a step is solved. While f moves, a loose tolerance will do, and γ need only be on its way down."""

    gamma: float  # The step starts from this γ.
    tol: float
    is_final: bool = False  # A final step is solved with the user's own γ and tolerance.

    def next(self, reached: float, gamma: float, tol: float, fall: float, movement: float) -> "_Stage":
        """Choose the stage after a step that `reached` a γ, and lowered the sum of squares by the share `fall`.

        `gamma` and `tol` are the user's, and `movement` is the step's relative change of f.
        """
        if self.is_final:
            return _Stage(gamma or min(self.gamma, 10 * reached), tol, True)
        finer = min(self.tol, max(0.1 * fall, tol))
        if gamma == 0 and fall > _WITHIN_REACH * tol and self.gamma > _LEAST_EARLY_GAMMA:
            return _Stage(self.gamma / 10, finer)
        return _Stage(self.gamma, tol, True) if movement <= 10 * _at_rest(tol) else _Stage(self.gamma, finer)


def _at_rest(tol: float) -> float:
    """Return the relative change of f after which another step would lower the sum of squares by about tol/100."""
    return 0.1 * math.sqrt(tol)


class GaussNewton:
    """Fit f by Gauss–Newton steps to firms whose targets are link(y). The first tangents are taken at y itself."""

    def __init__(self, firms: Points, specification: Specification, block_size: int) -> None:
        self._firms, self._error, self._options = firms, specification.error_term, specification.options
        self._n, spread = len(self._options.monotonic_cst), None
        rows = firms if self._error.is_linear else self._linearized(np.exp(firms.y))
        if specification.ignores_size:  # A feature may hardly vary among firms of one size.
            moments = np.array([mean_and_spread(column, rows.weight) for column in rows.X.T])
            spread = np.maximum(moments[:, 1], _LEAST_SPREAD * np.abs(moments[:, 0]))
        self.data = standardized(Grouped.of(rows, spread, self._options), self._options, block_size)
        self._point_of_row = Finder(self.data.X).find(firms.X[:, : self._n])

    def run(self, solve: Solve, limits: Limits) -> LastStep:
        """Take steps with `solve` until f comes to rest or a limit is reached."""
        if self._error.is_linear:
            return LastStep(self.data, *solve(self.data.problem, None, limits), 1, 0.0)
        data, estimate, start = self.data, self._first_estimate(), None
        stage = _Stage(data.problem.gamma or AlccNewton.first_gamma, max(_LOOSE_TOL, limits.tol))
        step = 0
        while True:
            step += 1
            problem = data.problem if stage.is_final else replace(data.problem, gamma=stage.gamma)
            loop, status = solve(problem, start, replace(limits, tol=stage.tol))
            found, problem = _Estimate(loop.bounds.fit, loop.bounds.coef), replace(problem, gamma=loop.gamma)
            movement, before = self._movement(estimate, found), self._loss(estimate)
            if stage.is_final and movement <= _at_rest(limits.tol) and self._values(found).min() > 0:
                return LastStep(data, loop, Status.STATIONARY if status == Status.OPTIMAL else status, step, movement)
            estimate = self._best_between(estimate, found, problem)
            if (is_late := time.time() >= limits.deadline) or step == _MOST_STEPS:
                objective = problem.at(estimate.coef).objective(estimate.fit)
                loop.bounds = replace(loop.bounds, fit=estimate.fit, coef=estimate.coef, objective=objective)
                return LastStep(data, loop, Status.MAX_TIME if is_late else Status.MAX_ITER, step, movement)
            fall = 1 - self._loss(estimate) / before if before > 0 else 0.0
            stage = stage.next(loop.gamma, data.problem.gamma, limits.tol, fall, movement)
            data = self._tangent_at(estimate)
            start = self._start(loop, replace(data.problem, gamma=stage.gamma), estimate)

    def _linearized(self, f: Floats) -> Points:
        """Return the weighted rows whose least squares replace ln f by its tangent at these values."""
        firms = self._firms
        return firms._replace(
            X=np.column_stack([firms.X[:, : self._n], f[:, None] * firms.X[:, self._n :]]),
            y=f + f * (firms.y - np.log(f)),
            weight=firms.weight / f**2,
        )

    def _tangent_at(self, estimate: _Estimate) -> Standardized:
        rows = self._linearized(self._values(estimate))
        datafit, weight = datafit_of(rows, self._point_of_row, self.data.scaling, self._options)
        return self.data._replace(problem=replace(self.data.problem, datafit=datafit, weight=weight))

    @staticmethod
    def _start(last: Loop, problem: Problem, estimate: _Estimate) -> Checkpoint:
        # The active pairs are about to change, and the solver softens its penalty if it is told of another γ.
        snapshot = last.checkpoint().solver._replace(gamma=math.inf)
        return Checkpoint(problem.gamma, snapshot, Bounds.initial(problem, *estimate), [])

    def _first_estimate(self) -> _Estimate:
        """Return a plane of the right level that is positive at every firm."""
        problem, scaling = self.data.problem, self.data.scaling
        slope, heights = np.zeros(problem.x.shape[1]), np.ones(problem.size)
        if not problem.has_free_level:  # Under constant returns, the plane has to pass through the origin.
            slope[: problem.n] = 1.0
            heights = problem.x @ slope
        level = np.exp(np.average(self._firms.y - np.log(heights[self._point_of_row]), weights=self._firms.weight))
        slopes = np.tile(level * slope / scaling.y_scale, (problem.size, 1))
        fit = Fit((level * heights - scaling.y_centre) / scaling.y_scale, slopes)
        return _Estimate(fit, np.zeros(problem.datafit.n_terms))

    def _best_between(self, estimate: _Estimate, found: _Estimate, problem: Problem) -> _Estimate:
        """Find the best mixture of the two, since a full step could overshoot or take f below zero."""
        old, new = self._values(estimate), self._values(found)
        longest = 1 / max(1.0, ((old - new) / old).max() / (1 - _KEPT))

        def objective(share: float) -> float:
            mixed = estimate.towards(found, share)
            return self._loss(mixed) + 0.5 * problem.gamma * float(problem.weight @ squared_norms(mixed.fit.slopes))

        share = scipy.optimize.minimize_scalar(
            objective, bounds=(0.1 * longest, longest), options={"xatol": 0.01 * longest}
        ).x
        return estimate.towards(found, min(share, longest, key=objective))

    def _values(self, estimate: _Estimate) -> Floats:
        """Return f at each firm."""
        return self.data.scaling.convex_part(estimate.fit.values, estimate.coef)[self._point_of_row]

    def _loss(self, estimate: _Estimate) -> float:
        firms, scaling = self._firms, self.data.scaling
        fitted = self._error.link(self._values(estimate)) + firms.X[:, self._n :] @ scaling.user_coef(estimate.coef)
        return 0.5 * float(firms.weight @ (firms.y - fitted) ** 2 + firms.squares.sum()) / scaling.units.objective

    def _movement(self, estimate: _Estimate, found: _Estimate) -> float:
        change = self._values(found) / self._values(estimate) - 1
        return math.sqrt(np.average(change**2, weights=self._firms.weight))
