"""Data envelopment analysis: the frontier that lies on the best firms, with no allowance for noise.

For production, the frontier at firm k is the most output that a mixture of firms makes from no more input:

    maximise  Σ_i λ_i y_i   subject to   Σ_i λ_i x_i ≤ x_k,   λ ≥ 0,   and with variable returns Σ_i λ_i = 1

(Charnes, Cooper and Rhodes 1978; Banker, Charnes and Cooper 1984). For cost, x and y change their signs. The prices of
the constraints are a plane that lies beyond every firm and that touches the frontier at k, so the mixture and the plane
prove each other optimal.

These programs differ only in their right-hand sides, so the simplex method solves thousands of them side by side. Only
firms on the frontier can be part of a best mixture, so a first pass finds those, and a second scores all against them.
"""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Flags, Floats, Ints

_BATCH = 256  # This many programs are solved together.
_NO_GAIN = 1e-11  # A firm is on a plane if it lies beyond it by less than this share of its own target.
_LEAST_PIVOT = 1e-9  # A smaller entry of a column, beside its largest, is rounding.
_NUDGE = 1e-9  # Each input is raised by about this share, which breaks the ties on which the simplex method can cycle.
_MOST_PIVOTS = 1000  # A program takes a few for each feature.


class Support(NamedTuple):
    """Each firm has a plane that touches the frontier there, and the value of a mixture that proves it."""

    values: Floats
    slopes: Floats
    attained: Floats


def supporting_planes(X: Floats, y: Floats, side: int, has_intercept: bool) -> Support:
    """Find the frontier of firms that lie above it (`side` is 1) or below it (−1). Their y must not be negative."""
    inputs = -side * (X - X.min(axis=0) if has_intercept else X)  # With an intercept, an offset only costs digits.
    reach = np.abs(inputs).max(axis=0)
    reach[reach == 0] = 1.0
    columns = np.column_stack([inputs / reach, np.ones(len(y))]) if has_intercept else inputs / reach
    unit = y.max() or 1.0
    programs = _Programs(columns, -side * y / unit, X.shape[1])

    batches = np.array_split(np.random.default_rng(0).permutation(len(y)), 1 + len(y) // _BATCH)
    best = np.zeros(0, np.int64)
    for batch in batches:
        prices, _ = programs.solve(batch, np.r_[best, batch])
        best = np.r_[best, batch[programs.touch(batch, prices)]]
    prices, attained = np.empty(columns.shape), np.empty(len(y))
    for batch in batches:
        prices[batch], attained[batch] = programs.solve(batch, best)
    slopes = np.maximum(prices[:, : X.shape[1]], 0.0) * unit / reach
    return Support(-side * unit * (prices * columns).sum(axis=1), slopes, -side * unit * attained)


class _Programs:
    """Maximise gains·λ subject to columnsᵀλ + slacks = columns[k], where the first `n_slacks` rows have slacks."""

    def __init__(self, columns: Floats, gains: Floats, n_slacks: int) -> None:
        self._n_firms, self._n_slacks = len(gains), n_slacks
        self._right = columns
        # The slacks follow the firms. Each firm's column is divided by its gain, so that small firms count as much.
        self._sizes = np.maximum(np.abs(gains), np.abs(gains[gains != 0]).min(initial=1.0))
        self._columns = np.vstack([columns / self._sizes[:, None], np.eye(columns.shape[1])[:n_slacks]])
        self._gains = np.r_[gains / self._sizes, np.zeros(n_slacks)]

    def touch(self, firms: Ints, prices: Floats) -> Flags:
        """Tell which firms lie on their own planes, or very nearly."""
        return (prices * self._columns[firms]).sum(axis=1) - self._gains[firms] < 1e3 * _NUDGE

    def solve(self, firms: Ints, peers: Ints) -> tuple[Floats, Floats]:
        """Return the prices and the optimum of each firm's program, for mixtures of that firm and the peers."""
        basis, right = self._start(firms)
        offered = np.r_[peers, self._n_firms + np.arange(self._n_slacks)]
        # With the gains as a last row, one product gives what each offered column would add to each program.
        offers = np.vstack([-self._columns[offered].T, self._gains[offered]])
        prices, attained, left = np.empty(right.shape), np.empty(len(firms)), np.arange(len(firms))
        for _ in range(_MOST_PIVOTS):
            inverse = np.linalg.inv(self._columns[basis[left]])
            # Prices from the inverse would be too rough, and make a column of the basis seem worth adding again.
            prices[left] = np.linalg.solve(self._columns[basis[left]], self._gains[basis[left], None])[..., 0]
            mixture = np.einsum("kij,ki->kj", inverse, self._right[firms[left]])
            attained[left] = (np.maximum(mixture, 0.0) * self._gains[basis[left]]).sum(axis=1)

            profits = np.column_stack([prices[left], np.ones(len(left))]) @ offers
            entering = offered[profits.argmax(axis=1)]
            costs = prices[left] * self._columns[entering]
            goes_on = self._gains[entering] - costs.sum(axis=1) > _NO_GAIN * (1 + np.abs(costs).sum(axis=1))
            left, entering, inverse = left[goes_on], entering[goes_on], inverse[goes_on]
            if not len(left):
                return prices, attained

            amounts = np.maximum(np.einsum("kij,ki->kj", inverse, right[left]), 0.0)
            rates = np.einsum("kij,ki->kj", inverse, self._columns[entering])
            can_leave = rates > _LEAST_PIVOT * np.einsum("kij,ki->kj", np.abs(inverse), np.abs(self._columns[entering]))
            steps = np.divide(amounts, rates, out=np.full(rates.shape, np.inf), where=can_leave)
            basis[left, steps.argmin(axis=1)] = entering
        raise RuntimeError("The simplex method did not end.")

    def _start(self, firms: Ints) -> tuple[Ints, Floats]:
        """Return the bases in which each firm is its own mixture, and the nudged right-hand sides."""
        right, at = self._right[firms], np.arange(len(firms))
        width = right.shape[1]
        # The firm takes the place of the slack in its largest row, or of the slack that the intercept's row lacks.
        own_row = np.full(len(firms), width - 1) if width > self._n_slacks else np.abs(right).argmax(axis=1)
        basis = np.tile(self._n_firms + np.arange(width), (len(firms), 1))
        basis[at, own_row] = firms
        amounts = np.abs(right) + 1e-3 * self._sizes[firms, None]  # An input of zero needs a nudge too.
        nudge = _NUDGE * np.random.default_rng(0).uniform(1, 2, width) * amounts
        nudge[at, own_row] = 0.0
        return basis, right + nudge
