"""With one feature, the search for the best breakpoints of a convex broken line.

Given its knots t_0 < … < t_K, the best such line is a small quadratic program in its values at the knots. That form
stays well conditioned even if x spans many orders of magnitude. With residuals r and weights w,

    H(t) = Σ w_i r_i max(x_i − t, 0)

is the rate at which a new bend at t would lower the error, which tells where to add a knot. The error's derivative in
a knot t_j is twice the bend there times Σ w_i r_i over x_i > t_j, which tells where to move one.

The search first adds knots until the line is nearly the convex least-squares fit, which is free of most of the noise.
Dynamic programming cuts that fit into the best K pieces. Their knots are then moved, and tried in other places.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from dcvx._ensemble.least_squares import SLACK, minimise_quadratic
from dcvx._ensemble.sampling import Data
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import SoftMax

_RUNS, _RUNS_PER_LINE, _MOST_RUNS = 300, 6, 1500  # The search sees the means of about this many runs of the points.
_ALONE = 20  # This many points at each end are runs of their own, since a short line often pays there.
_FEW_LINES = 12  # With more, one knot matters little, and none is tried in other places.
_FINER = 3  # The fit that is cut has up to this many times as many lines.
_TRIED = 3  # A new knot is fitted in this many of the most promising places.
_MOVES = 25  # These are the iterations of L-BFGS that move the knots.
_GAIN = 1e-5  # A change has to lower the error by this share.
_EXACT = 1e-18  # A smaller error is rounding, since y has a variance of 1.


def best_broken_line(data: Data, count: int) -> SoftMax:
    """Fit the maximum of at most `count` lines to data with one feature. No linear term is fitted."""
    runs = _means_of_runs(data, int(np.clip(_RUNS_PER_LINE * count, _RUNS, _MOST_RUNS)))
    if runs.size == 1:
        slopes = np.zeros((1, 1)).clip(data.low, data.high)
        return SoftMax(runs.y - slopes @ runs.x[0], slopes, 0.0)
    fine = _BrokenLine(runs, np.zeros(0))
    while fine.count < _FINER * max(count, _FEW_LINES) and (grown := fine.grown(fine.count + 1)).beats(fine):
        fine = grown.without_straight_knots()
    line = _BrokenLine(runs, _best_cuts(runs._replace(y=fine.fitted), count)).moved()
    if count <= _FEW_LINES:
        line = _exchanged(line, count)
    slopes = line.slopes.clip(data.low, data.high)
    return SoftMax(line.values[:-1] - slopes * line.knots[:-1], slopes[:, None], 0.0)


def _means_of_runs(data: Data, count: int) -> Data:
    """Merge neighbouring points. The runs end at `count` quantiles, and at half as many evenly spaced places."""
    x, point = np.unique(data.x[:, 0], return_inverse=True)
    even = np.searchsorted(x, np.linspace(x[0], x[-1], count // 2))
    starts = np.r_[even, np.arange(count) * len(x) // count, np.arange(-_ALONE, _ALONE) % len(x)]
    run = np.searchsorted(np.unique(starts), point, side="right") - 1
    weight = np.bincount(run, data.weight)
    means = [np.bincount(run, data.weight * column) / weight for column in (data.x[:, 0], data.y)]
    x, first = np.unique(means[0], return_index=True)  # Rounding can make two means equal.
    return Data(x[:, None], means[1][first], weight[first] / weight.sum(), data.low, data.high)


def _best_cuts(data: Data, count: int) -> Floats:
    """Cut the points into at most `count` runs whose own lines have the least error, and give the middles of the cuts.

    The lines need not meet, which would let them follow noise. For a convex function they nearly do.
    """
    # Entry (i, j) is for the run from i to j. It is measured from point i, so that no digits are lost.
    x, y = data.x[:, 0] - data.x, data.y - data.y[:, None]
    weight = np.triu(np.broadcast_to(data.weight, x.shape))
    mass, sx, sy, sxx, sxy, syy = (np.cumsum(weight * one, axis=1) for one in (1, x, y, x * x, x * y, y * y))
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = syy - sy**2 / mass - np.nan_to_num((sxy - sx * sy / mass) ** 2 / (sxx - sx**2 / mass))
    errors = np.where(mass > 0, errors.clip(0.0) + _EXACT, np.inf)
    least, starts = np.full(data.size, np.inf), []
    for _ in range(min(count, data.size)):  # Each turn gives the least error up to each point with one more run.
        totals = np.r_[0.0, least[:-1]][:, None] + errors
        least = totals.min(axis=0)
        starts.append(totals.argmin(axis=0))
    cuts, last = [], data.size - 1
    while (first := starts.pop()[last]) > 0:
        cuts.append(data.x[first - 1 : first + 1].mean())
        last = first - 1
    return np.array(cuts)


def _exchanged(line: "_BrokenLine", count: int) -> "_BrokenLine":
    """Add a knot, or else take one from its place to a better one, for as long as that lowers the error."""
    while count > 1:
        tries = [line.grown(1).moved()]
        if tries[0].count > count:
            tries = [*tries[0].without_each_knot(), *(fewer.grown(1) for fewer in line.without_each_knot())]
        best = min(one.moved() for one in sorted(tries)[: 3 * _TRIED])
        if not best.beats(line):
            break
        line = best
    return line


class _BrokenLine:
    """This is the least-squares convex broken line with given inner knots, for points that are in order."""

    def __init__(self, data: Data, inner: Floats) -> None:
        self._data, self._x = data, data.x[:, 0]
        self.knots = np.unique(np.r_[self._x[0], inner, self._x[-1]])
        self.count = len(self.knots) - 1
        # A point's place is the number of its piece, plus how far along that piece it lies.
        self._place = np.interp(self._x, self.knots, np.arange(self.count + 1))
        self._hats = np.maximum(1 - abs(self._place - np.arange(self.count + 1)[:, None]), 0.0)
        self._products = (self._hats * data.weight) @ self._hats.T
        self._products += np.diag(1e-14 * self._products.diagonal() + 1e-30)  # A hat may have no point under it.
        to_slopes = np.diff(np.eye(self.count + 1), axis=0) / np.diff(self.knots)[:, None]
        rows = np.vstack([np.diff(to_slopes, axis=0), to_slopes[0], -to_slopes[-1]])
        floors = np.r_[np.zeros(self.count - 1), data.low - SLACK, -data.high - SLACK]
        self.values = minimise_quadratic(self._products, self._hats @ (data.weight * data.y), rows, floors)
        self.slopes = to_slopes @ self.values
        self.fitted = self.values @ self._hats
        self._residuals = data.y - self.fitted
        self.error = float(data.weight @ self._residuals**2) + _EXACT

    def __lt__(self, other: "_BrokenLine") -> bool:
        return self.error < other.error

    def beats(self, other: "_BrokenLine") -> bool:
        return self.error < (1 - _GAIN) * other.error - _EXACT

    def without_straight_knots(self) -> "_BrokenLine":
        bends = np.diff(self.slopes) > 1e-9 * abs(self.slopes[1:])
        return _BrokenLine(self._data, self.knots[1:-1][bends])

    def without_each_knot(self) -> list["_BrokenLine"]:
        return [_BrokenLine(self._data, np.delete(self.knots, at)) for at in range(1, self.count)]

    def grown(self, more: int) -> "_BrokenLine":
        """Add up to `more` knots, each at the point of its piece where a bend would gain most."""
        gains, piece = self._gains_of_bends(), self._place.astype(int)
        by_gain = np.argsort(-gains, kind="stable")
        ranks = by_gain[np.sort(np.unique(piece[by_gain], return_index=True)[1])]
        if more > 1:
            choices = self._x[None, ranks[:more]]
        else:  # The error has a corner at each point, so the gaps on both sides are tried.
            near = ranks[:_TRIED, None] + [-0.5, 0.0, 0.5]
            choices = np.interp(near, np.arange(len(self._x)), self._x).reshape(-1, 1)
        return min(_BrokenLine(self._data, np.r_[self.knots, new]) for new in choices)

    def moved(self) -> "_BrokenLine":
        """Move the inner knots downhill together. They move by rank, which suits a skewed feature as any other."""
        x, ranks, best = self._x, np.arange(len(self._x)), self
        start = np.interp(self.knots, x, ranks)
        room = 0.49 * np.diff(start)  # Each stays on its side of the middle of a piece, so that no two meet.
        unit = room[:-1] + room[1:]

        def objective(moves: Floats) -> tuple[float, Floats]:
            nonlocal best
            at = start[1:-1] + unit * moves
            line, left = _BrokenLine(self._data, np.interp(at, ranks, x)), at.astype(int).clip(max=len(x) - 2)
            if line.count < self.count:  # Rounding has merged two knots.
                return np.log(self.error), np.zeros(len(moves))
            best = min(best, line)
            in_knots = 2 * np.diff(line.slopes) * line._sums_beyond[left]
            return np.log(line.error), in_knots * np.diff(x)[left] * unit / line.error

        if self.count > 1:
            bounds = np.c_[-room[:-1] / unit, room[1:] / unit]
            fmin_l_bfgs_b(objective, np.zeros(len(unit)), bounds=bounds, maxiter=_MOVES, maxfun=_MOVES, factr=1e10)
        return best

    @cached_property
    def _sums_beyond(self) -> Floats:
        """Sum the weighted residuals to the right of each gap between points."""
        return np.cumsum((self._data.weight * self._residuals)[:0:-1])[::-1]

    def _gains_of_bends(self) -> Floats:
        """Estimate how far a new knot at each point would lower the error, as H² over the curvature of the error."""
        rates = np.r_[np.cumsum((np.diff(self._x) * self._sums_beyond)[::-1])[::-1], 0.0]
        # If the last slope is at its bound, H is positive at the knots too, and a new bend has to take from theirs.
        rates -= np.interp(self.knots, self._x, rates).max()
        # Up to a sum of hats, the new bend is a tent on its own piece. Each row here is one point's tent.
        piece = np.minimum(self._place.astype(int), self.count - 1)
        along = self._place - piece
        tents = np.minimum(np.outer(along, 1 - along), np.outer(1 - along, along))
        tents *= (piece[:, None] == piece) * np.diff(self.knots)[piece]
        with_hats = (self._hats * self._data.weight) @ tents.T
        whole = tents**2 @ self._data.weight
        curvatures = whole - np.sum(with_hats * np.linalg.solve(self._products, with_hats), axis=0)
        is_new = curvatures > 1e-10 * whole
        return np.divide(rates.clip(0.0) ** 2, curvatures, out=np.zeros(len(rates)), where=is_new)
