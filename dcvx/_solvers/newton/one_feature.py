"""The exact fit for one feature, in near-linear time.

On a line only neighbours' constraints matter, and the fit is piecewise linear with knots at some points. For
given knots it solves a tridiagonal system, and its multipliers are running sums. An active-set method adds
knots where a multiplier is negative and drops those where the fit bends the wrong way.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.spline import add_normal_equations, cut_into_layers
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet

_MAX_ROUNDS = 200


class _Spline(NamedTuple):
    knots: Ints  # the two ends among them
    heights: Floats
    value: float  # the objective, less a constant


def solve_line(problem: Problem) -> tuple[Fit, WorkingSet] | None:
    """The optimum and its multipliers, or None where rounding rules this method out."""
    if problem.size < 2 or np.diff(problem.x[:, 0]).min() <= 0:
        return None
    # A decreasing fit is an increasing one in the mirror.
    sign = -1 if problem.slope_set.high[0] == 0 else 1
    line = _Line(problem, sign)
    try:
        spline = line.optimum()
    except scipy.linalg.LinAlgError:
        return None
    values, slopes = line.at_points(spline)
    plane, point, theta = line.multipliers(values, slopes)
    position = np.arange(problem.size)[::sign]
    lists = WorkingSet.of_entries(problem.size, position[plane], position[point], theta)
    return Fit(values[::sign].copy(), pad_columns(sign * slopes[::sign, None])), lists


class _Line:
    def __init__(self, problem: Problem, sign: int) -> None:
        self._x = sign * problem.x[::sign, 0]
        self._target, self._weight = problem.target[::sign].copy(), problem.weight[::sign].copy()
        self._gamma, self._increasing = problem.gamma, problem.slope_set.low[0] == 0 or problem.slope_set.high[0] == 0
        self._gaps, self._mass_before = np.diff(self._x), np.r_[0.0, np.cumsum(self._weight)]

    def optimum(self) -> _Spline:
        spline = self._solve(np.array([0, len(self._x) - 1]))
        for _ in range(_MAX_ROUNDS):
            knots = np.union1d(spline.knots, self._wanted_knots(spline))
            if len(knots) == len(spline.knots):
                break
            better = self._drop_all_bent(knots)
            if better.value >= spline.value:
                better = self._drop_first_bent(knots, spline)
            if better.value >= spline.value:
                break
            spline = better
        return spline

    def at_points(self, spline: _Spline) -> tuple[Floats, Floats]:
        """Each point's value, and the slope nearest to zero that its two sides allow."""
        sides = np.r_[-np.inf, np.repeat(self._slopes(spline.knots, spline.heights), np.diff(spline.knots)), np.inf]
        values = np.interp(self._x, self._x[spline.knots], spline.heights)
        return values, np.clip(0.0, sides[:-1], sides[1:])

    def multipliers(self, values: Floats, slopes: Floats) -> tuple[Ints, Ints, Floats]:
        """Planes, points and θ.

        Between neighbours alone, θ would grow as 1/distance and drown the dual value in rounding. But a pair of
        equal multipliers in both directions has the same effect over one long span as over each gap within it.
        """
        to_next, to_previous, flow = self._moments(values, slopes)
        gaps = np.arange(len(flow))
        left, right, thickness = np.empty_like(gaps), np.empty_like(gaps), np.empty(len(gaps))
        both_ways = np.maximum(np.minimum(to_next, to_previous), 0.0)
        cut_into_layers(both_ways, left, right, thickness, np.empty(len(gaps) + 1, np.int64))
        spanning = thickness / (self._x[right] - self._x[left])
        plane, point = np.r_[left, right, gaps + (flow < 0)], np.r_[right, left, gaps + (flow >= 0)]
        return plane, point, np.r_[spanning, spanning, np.abs(flow)]

    def _moments(self, values: Floats, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """For each gap, distance times θ towards the right and towards the left, and the difference of the θs.

        They follow from stationarity in y and ξ. Summing from the right leaves a flat start its own multiplier.
        """
        flow = np.cumsum((self._weight * (values - self._target))[:0:-1])[::-1]
        to_next = np.cumsum((flow * self._gaps + self._gamma * self._weight[1:] * slopes[1:])[::-1])[::-1]
        return to_next, to_next - flow * self._gaps, flow

    def _wanted_knots(self, spline: _Spline) -> Ints:
        """In each piece, the point whose multiplier is the most negative."""
        to_next, to_previous, _ = self._moments(*self.at_points(spline))
        at_point = np.r_[0.0, np.minimum(to_next[1:], to_previous[:-1])]
        rounding = 4 * np.abs(at_point[spline.knots[:-1]]).max()  # they are zero at knots
        least = np.repeat(np.minimum.reduceat(at_point, spline.knots[:-1]), np.diff(spline.knots))
        return np.flatnonzero((at_point == least) & (at_point < -rounding))

    def _drop_all_bent(self, knots: Ints) -> _Spline:
        """Quick, and nearly always an improvement."""
        while (bent := self._bends(knots, (spline := self._solve(knots)).heights) < 0).any():
            knots = knots[np.r_[True, ~bent, True]]
        return spline

    def _drop_first_bent(self, knots: Ints, start: _Spline) -> _Spline:
        """Move from a convex fit towards each solution until a knot straightens, so the objective cannot rise."""
        heights = np.interp(self._x[knots], self._x[start.knots], start.heights)
        while ((after := self._bends(knots, (spline := self._solve(knots)).heights)) < 0).any():
            before, bent = np.maximum(self._bends(knots, heights), 0.0), np.flatnonzero(after < 0)
            steps = before[bent] / (before[bent] - after[bent])
            heights = heights + steps.min() * (spline.heights - heights)
            straight = bent[steps == steps.min()] + 1
            knots, heights = np.delete(knots, straight), np.delete(heights, straight)
        return spline

    def _solve(self, knots: Ints) -> _Spline:
        """The best fit with these knots, convex or not."""
        sums = np.zeros((3, len(knots)))
        add_normal_equations(self._x, self._target, self._weight, knots, sums)
        # A rising piece gives its slope to the points up to its right end, and a falling one from its left end.
        per_mass = self._gamma / np.diff(self._x[knots]) ** 2
        rising, falling = (per_mass * np.diff(self._mass_before[knots + shift]) for shift in (1, 0))
        stiffness = rising
        for _ in range(_MAX_ROUNDS):
            heights = _tridiagonal_fit(sums, stiffness, flat_start=False)
            if self._increasing and heights[1] < heights[0]:
                heights = _tridiagonal_fit(sums, stiffness, flat_start=True)
            used, stiffness = stiffness, np.where(np.diff(heights) < 0, falling, rising)
            if np.array_equal(used, stiffness):
                break
        return _Spline(knots, heights, float(-0.5 * heights @ sums[2]))

    def _slopes(self, knots: Ints, heights: Floats) -> Floats:
        return np.diff(heights) / np.diff(self._x[knots])

    def _bends(self, knots: Ints, heights: Floats) -> Floats:
        return np.diff(self._slopes(knots, heights))


def _tridiagonal_fit(sums: Floats, stiffness: Floats, flat_start: bool) -> Floats:
    diagonal, band, right = sums.copy()
    if flat_start:
        stiffness = np.r_[0.0, stiffness[1:]]
    diagonal += np.r_[stiffness, 0.0] + np.r_[0.0, stiffness]
    band[:-1] -= stiffness
    if flat_start:  # the first two heights are one unknown
        diagonal[1], right[1] = diagonal[1] + diagonal[0] + 2 * band[0], right[1] + right[0]
        band[0] = 0.0
    heights: Floats = scipy.linalg.solveh_banded([diagonal, band], right, lower=True)
    if flat_start:
        heights[0] = heights[1]
    return heights
