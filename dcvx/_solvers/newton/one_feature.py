"""The fit for one feature, in near-linear time, for any loss, limits, slope bounds and linear terms.

On a line only neighbours constrain each other, and the fit is a linear spline that bends at a few of the points, its
kinks. The bounds on the slopes fit the same picture. Let the function go on beyond the data with the least slope
allowed on the left and the greatest on the right. Then an end point is a kink unless its piece has the bound's slope.

The method is Newton's method on the datafit, over the convex splines.

1. Replace the datafit by its quadratic model. For given kinks, the best spline then solves a tridiagonal system, with a
   dense border for the linear terms.
2. Add the kinks that were wanted, solve, and drop those where the spline bends the wrong way.
3. Move towards that spline with a line search.
4. The pairs' multipliers are running sums of the model's gradient. Where one is negative, a kink is wanted.

A corner of the loss and the limits on the values have an augmented Lagrangian, as in the ordinary rounds. Its
multipliers are updated whenever the steps have little left to gain.
"""

import time
from typing import NamedTuple

import numpy as np
import scipy

from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.spline import add_normal_equations, cut_into_layers
from dcvx._problem.datafits import LossState, NewtonTerm
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import shortened

_MAX_STEPS = 300  # Ordinary data take a few dozen.
_FIRST_PENALTY, _PENALTY_GROWTH, _MAX_PENALTY = 0.1, 10.0, 1e6  # The steps are exact, so σ can grow quickly.
_UPDATE_AT = 0.1  # The multipliers are updated when a step gains less than this share of their Σ (Δλ)²/σ.
_NO_GAIN = 1e-12  # The steps have converged when they gain less than this share of the objective.
_LEAST_STEP = 1e-9  # A line search that gets down to this has failed.
_MAX_SIGN_CHANGES = 20  # A piece's penalty depends on the sign of its slope, which nearly always settles in two solves.
_BORDER_RIDGE = 1e-11  # This share of β's curvature is added to it, in case the spline can stand in for a linear term.


class LineFit(NamedTuple):
    fit: Fit
    lists: WorkingSet
    loss_state: LossState


class _Spline(NamedTuple):
    kinks: Ints
    knots: Ints  # These are the kinks and the two ends.
    heights: Floats
    coef: Floats


def is_line(problem: Problem) -> bool:
    """Tell whether this method applies. It needs points that rounding has left distinct, and slopes that can vary."""
    if problem.n != 1 or problem.size < 2 or not problem.has_intercept:
        return False
    low, high = problem.slope_set.interval()
    return bool(low < high and np.diff(problem.x[:, 0]).min() > 0)


def solve_line(problem: Problem, start: Fit, state: LossState, accuracy: float, deadline: float) -> LineFit | None:
    """Return a fit and multipliers whose gap is about `accuracy`, or None where rounding rules this method out."""
    try:
        return _Newton(problem, start, state).solve(accuracy, deadline)
    except scipy.linalg.LinAlgError:
        return None


class _Splines:
    """It has the geometry of the splines on a problem's points: their slopes, their penalty and their multipliers."""

    def __init__(self, problem: Problem) -> None:
        self.x, self.size = problem.x[:, 0].copy(), problem.size
        self.low, self.high = problem.slope_set.interval()
        self._gaps, self._ridge = np.diff(self.x), problem.gamma * problem.weight
        self._ridge_before = np.r_[0.0, np.cumsum(self._ridge)]

    def knots(self, kinks: Ints) -> Ints:
        return np.union1d(kinks, [0, self.size - 1])

    def through(self, kinks: Ints, unknowns: Floats) -> _Spline:
        """Return the spline with these kinks that takes its heights and β from the unknowns."""
        knots = self.knots(kinks)
        return _Spline(kinks, knots, unknowns[knots], unknowns[self.size :])

    def unknowns(self, spline: _Spline) -> Floats:
        return np.concatenate([np.interp(self.x, self.x[spline.knots], spline.heights), spline.coef])

    def piece_slopes(self, spline: _Spline) -> Floats:
        return np.diff(spline.heights) / np.diff(self.x[spline.knots])

    def point_slopes(self, spline: _Spline) -> Floats:
        """Return at each point the allowed slope nearest to zero that lies between those of its two sides."""
        sides = np.r_[-np.inf, np.repeat(self.piece_slopes(spline), np.diff(spline.knots)), np.inf]
        return np.clip(np.clip(0.0, sides[:-1], sides[1:]), self.low, self.high)

    def bends(self, spline: _Spline) -> Floats:
        """Return the rise of the slope at each kink."""
        at_knots = np.diff(np.concatenate([[self.low], self.piece_slopes(spline), [self.high]]))
        return at_knots[np.searchsorted(spline.knots, spline.kinks)]

    def piece_ridges(self, knots: Ints, is_falling: Flags) -> Floats:
        """Return each piece's Σ γw. Its slope is that of its points but the left end, or the right end if it falls."""
        first = knots[:-1] + ~is_falling
        return self._ridge_before[first + np.diff(knots)] - self._ridge_before[first]

    def penalty(self, spline: _Spline) -> float:
        """Return the penalty on the slopes, less a constant."""
        slopes = self.piece_slopes(spline)
        return 0.5 * float(self.piece_ridges(spline.knots, slopes < 0) @ slopes**2)

    def wanted_kinks(self, spline: _Spline, gradient: Floats) -> Ints:
        """Return the point in each piece whose multiplier is the most negative, if it is so beyond rounding."""
        at_point = np.minimum(*self._moments(spline, gradient)[:2])
        rounding = 4 * np.abs(at_point[spline.kinks]).max()  # The multipliers at the kinks should be zero.
        least = np.repeat(np.minimum.reduceat(at_point, spline.knots), np.diff(spline.knots, append=self.size))
        return np.flatnonzero((at_point == least) & (at_point < -rounding))

    def multipliers(self, spline: _Spline, gradient: Floats) -> WorkingSet:
        """Return the θ that balances the datafit's gradient.

        Between neighbours alone, θ would grow as 1/distance and drown the dual value in rounding. But a pair of
        equal multipliers in both directions has the same effect over one long span as over each gap within it.
        """
        to_next, to_previous, flow = self._moments(spline, gradient)
        gaps = np.arange(len(flow))
        left, right, thickness = np.empty_like(gaps), np.empty_like(gaps), np.empty(len(gaps))
        both_ways = np.maximum(np.minimum(to_next[:-1], to_previous[1:]), 0.0)
        cut_into_layers(both_ways, left, right, thickness, np.empty(len(gaps) + 1, np.int64))
        spanning = thickness / (self.x[right] - self.x[left])
        plane, point = np.r_[left, right, gaps + (flow < 0)], np.r_[right, left, gaps + (flow >= 0)]
        return WorkingSet.of_entries(self.size, plane, point, np.r_[spanning, spanning, np.abs(flow)])

    def _moments(self, spline: _Spline, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each plane's distance times θ to its next point and to its previous one, and each gap's net θ.

        They follow from stationarity in y and ξ, up to a constant that makes them vanish at the kinks. Beyond the two
        ends they are the multipliers of the bounds on the slope.
        """
        flow = np.cumsum(gradient[self.size - 1 : 0 : -1])[::-1]
        pull = self._ridge * self.point_slopes(spline)
        to_next = np.zeros(self.size)
        to_next[:-1] = np.cumsum((flow * self._gaps + pull[1:])[::-1])[::-1]
        last_kink = spline.kinks[-1]
        to_next -= to_next[last_kink] + min(pull[last_kink], 0.0)
        return to_next, to_next + pull, flow


class _LocalModel:
    """This is the datafit's quadratic model at some unknowns, plus the penalty, as a function of a spline."""

    def __init__(self, line: _Splines, term: NewtonTerm, kinks: Ints, unknowns: Floats, gradient: Floats) -> None:
        start = line.through(kinks, unknowns)
        self._line, self._start, self._unknowns, self._gradient = line, start, unknowns, gradient
        size, diagonal = line.size, term.diagonal()
        # The Hessian has this diagonal in y, and these rows for β.
        self._weight, self._border = diagonal[:size], np.empty((len(start.coef), len(unknowns)))
        for k in range(len(start.coef)):
            self._border[k] = term.coupled(np.eye(1, len(unknowns), size + k)[0], np.zeros((1, size)))[0]
            self._border[k, size + k] = diagonal[size + k] * (1 + _BORDER_RIDGE)
        self._target = unknowns[:size] - gradient[:size] / self._weight
        self._border_targets = self._border[:, :size] / self._weight

    def at(self, spline: _Spline) -> tuple[Floats, Floats, float]:
        """Return the step to a spline, the datafit's modelled gradient there, and by how much the model has fallen."""
        size, step = self._line.size, self._line.unknowns(spline) - self._unknowns
        gradient = self._gradient.copy()
        gradient[:size] += self._weight * step[:size]
        if len(spline.coef):
            gradient[:size] += step[size:] @ self._border[:, :size]
            gradient[size:] += self._border @ step
        saved_penalty = self._line.penalty(self._start) - self._line.penalty(spline)
        return step, gradient, saved_penalty - 0.5 * float(self._gradient @ step + gradient @ step)

    def dropping_all_bent(self, kinks: Ints) -> _Spline:
        """Return a convex spline on some of these kinks. This is quick, and nearly always an improvement."""
        while (is_bent := self._bent(spline := self._best_on(kinks))).any():
            kinks = kinks[~is_bent]
        return spline

    def dropping_first_bent(self, kinks: Ints) -> _Spline:
        """Return a convex spline that is no worse than the start, by moving only until a kink straightens."""
        before = np.maximum(self._line.bends(self._line.through(kinks, self._unknowns)), 0.0)
        while (is_bent := self._bent(spline := self._best_on(kinks))).any():
            after = self._line.bends(spline)
            shares = np.full(len(kinks), np.inf)
            shares[is_bent] = before[is_bent] / (before[is_bent] - after[is_bent])
            is_finite, is_kept = np.isfinite(before), shares > shares.min()
            before[is_finite] += shares.min() * (after[is_finite] - before[is_finite])
            kinks, before = kinks[is_kept], np.maximum(before[is_kept], 0.0)
        return spline

    def _bent(self, spline: _Spline) -> Flags:
        """Flag the kinks that bend the wrong way. The bends add up to high − low, so the largest one never does."""
        bends = self._line.bends(spline)
        return (bends < 0) & (bends < bends.max())

    def _best_on(self, kinks: Ints) -> _Spline:
        """Return the best spline with these kinks, convex or not."""
        line, knots = self._line, self._line.knots(kinks)
        sums = np.zeros((1 + len(self._border), 3, len(knots)))
        for target, system in zip([self._target, *self._border_targets], sums, strict=True):
            add_normal_equations(line.x, target, self._weight, knots, system)
        lengths, fixed_slopes = np.diff(line.x[knots]), np.full(len(knots) - 1, np.nan)
        if kinks[0] > 0:
            fixed_slopes[0] = line.low
        if kinks[-1] < line.size - 1:
            fixed_slopes[-1] = line.high
        is_falling = np.diff(self._unknowns[knots]) < 0
        for _ in range(_MAX_SIGN_CHANGES):
            stiffness = line.piece_ridges(knots, is_falling) / lengths**2
            heights, change = self._solved(sums, stiffness, fixed_slopes * lengths)
            was_falling, is_falling = is_falling, np.diff(heights) < 0
            if np.array_equal(was_falling, is_falling):
                break
        return _Spline(kinks, knots, heights, self._start.coef + change)

    def _solved(self, sums: Floats, stiffness: Floats, fixed_rises: Floats) -> tuple[Floats, Floats]:
        """Return the heights and the change of β. The heights are eliminated first, which leaves a small system."""
        size, cross = self._line.size, sums[1:, 2]
        solutions = _solve_tridiagonal(sums[0, 0], sums[0, 1, :-1], sums[:, 2], stiffness, fixed_rises)
        heights, per_coef = solutions[0], solutions[1:]
        if not len(cross):
            return heights, np.zeros(0)
        gradient = self._gradient[size:] + cross @ heights - self._border[:, :size] @ self._unknowns[:size]
        change = -np.linalg.solve(self._border[:, size:] - per_coef @ cross.T, gradient)
        return heights - change @ per_coef, change


def _solve_tridiagonal(diagonal: Floats, band: Floats, sides: Floats, stiffness: Floats, fixed_rises: Floats) -> Floats:
    """Minimise ½hᵀTh − side·h + ½ Σ stiffness·(rise of h)² for each row of `sides`, where T is tridiagonal.

    A piece whose entry of `fixed_rises` is a number rises by that much for the first side, and is flat for the others.
    Its two heights are then one unknown.
    """
    is_free = np.isnan(fixed_rises)
    stiffness = np.where(is_free, stiffness, 0.0)
    diagonal, band = diagonal.copy(), band - stiffness
    diagonal[:-1] += stiffness
    diagonal[1:] += stiffness
    if is_free.all():
        return scipy.linalg.solveh_banded([diagonal, np.append(band, 0.0)], sides.T, lower=True, check_finite=False).T
    offset, sides = np.zeros(len(diagonal)), sides.copy()
    offset[0], offset[-1] = np.nan_to_num([-fixed_rises[0], fixed_rises[-1] if len(band) > 1 else 0.0])
    sides[0] -= diagonal * offset + np.append(band * offset[1:], 0.0) + np.append(0.0, band * offset[:-1])
    unknown = np.append(0, np.cumsum(is_free))
    diagonal[:-1] += np.where(is_free, 0.0, 2 * band)
    merged_sides = np.add.reduceat(sides, np.flatnonzero(np.append(True, is_free)), axis=1)
    factor = scipy.linalg.cholesky_banded([np.bincount(unknown, diagonal), np.append(band[is_free], 0.0)], lower=True)
    solutions = scipy.linalg.cho_solve_banded((factor, True), merged_sides.T).T[:, unknown]
    solutions[0] += offset
    return solutions


class _Newton:
    """These are the Newton steps, and the updates of the datafit's multipliers between them."""

    def __init__(self, problem: Problem, start: Fit, state: LossState) -> None:
        """Begin with a spline near `start`, which need not be convex. It bends only where those slopes change."""
        self._problem, self._line = problem, (line := _Splines(problem))
        changes = np.flatnonzero(np.diff(start.slopes[:, 0]))
        self._kinks = line.knots(np.r_[changes, changes + 1])
        self._wanted: Ints = np.zeros(0, np.int64)
        self._start_round(start.values, state, _FIRST_PENALTY)
        spline = self._model().dropping_all_bent(self._kinks)
        self._move_to(spline.kinks, line.unknowns(spline))

    def _model(self) -> _LocalModel:
        return _LocalModel(self._line, self._term, self._kinks, self._unknowns, self._gradient)

    def solve(self, accuracy: float, deadline: float) -> LineFit:
        """Take Newton steps on the knots, and update the loss's multipliers, until the gap is within `accuracy`."""
        idle_steps = 0
        for _ in range(_MAX_STEPS):
            spline, gradient, gain = self._step()
            idle_steps = idle_steps + 1 if gain <= _NO_GAIN * abs(self._value) else 0
            has_converged = idle_steps >= (2 if len(self._wanted) else 1)
            state = self._term.state(accepted=True)
            if time.time() >= deadline:
                break
            if has_converged or gain <= _UPDATE_AT * self._term.progress():
                if self._gap(state) > accuracy:
                    sigma, idle_steps = min(_PENALTY_GROWTH * self._sigma, _MAX_PENALTY), 0
                    self._start_round(self._unknowns[: self._line.size], state, sigma)
                elif has_converged:
                    break
        line = self._line
        fit = Fit(line.unknowns(spline)[: line.size], pad_columns(line.point_slopes(spline)[:, None]))
        return LineFit(fit, line.multipliers(spline, gradient), state._replace(coef=spline.coef))

    def _start_round(self, values: Floats, state: LossState, sigma: float) -> None:
        self._term, self._sigma = self._problem.newton_term(state, sigma), sigma
        self._move_to(self._kinks, self._term.unknowns(values))

    def _move_to(self, kinks: Ints, unknowns: Floats) -> None:
        value, self._gradient = self._term.evaluate(unknowns)
        self._kinks, self._unknowns = kinks, unknowns
        self._value = value + self._line.penalty(self._line.through(kinks, unknowns))

    def _step(self) -> tuple[_Spline, Floats, float]:
        """Take one step. Return the spline that it aimed at, the model's gradient there, and the gain it promised."""
        line, kinks, start, value = self._line, self._kinks, self._unknowns, self._value
        model = self._model()
        offered, no_gain = np.union1d(kinks, self._wanted), _NO_GAIN * abs(value)
        step, gradient, gain = model.at(spline := model.dropping_all_bent(offered))
        if gain <= no_gain and len(spline.kinks) < len(offered):
            step, gradient, gain = model.at(spline := model.dropping_first_bent(offered))
        self._wanted = line.wanted_kinks(spline, gradient)
        self._move_to(spline.kinks, start + step)
        length = 1.0
        while gain > no_gain and (shorter := shortened(length, self._value - value, -2 * gain, value)):
            if (length := shorter) < _LEAST_STEP:
                self._move_to(kinks, start)
                return spline, gradient, 0.0
            self._move_to(np.union1d(kinks, spline.kinks), start + length * step)
        return spline, gradient, gain

    def _gap(self, state: LossState) -> float:
        """Estimate the relative gap that the datafit's multipliers leave, supposing that the steps have converged."""
        problem, values, gap = self._problem, self._unknowns[: self._line.size], 0.0
        if len(slopes := state.loss_slopes):
            loss, rows = problem.datafit.loss, problem.datafit.rows
            residual = rows.residual(values, state.coef)
            gap += float(rows.weight @ np.abs(loss.value(residual) + loss.conjugate(slopes) - slopes * residual))
        if len(state.value_multipliers):
            gap += np.abs(state.value_multipliers) @ np.abs(problem.limits.slack(values))
        # To bring one value within its limits, the certificate may have to move them all.
        gap -= problem.at(state.coef).limits.slack(values).min(initial=0.0) * problem.weight.sum()
        return float(gap / max(abs(self._value), np.finfo(float).eps))
