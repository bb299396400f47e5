"""How the blocks come to agree on the values y. Each chunk does this for its own points.

A chunk's *reduction* adds up the gradients that all columns have at its points, which is the paper's C·η by block
pairs. It keeps their sum a, and a running average of the sums. Before the next solves it turns that average into the
values y that minimise datafit(y) + a·y, and shares them with the blocks. Only a `LinearTerm` needs the driver.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcvx._common.parts import Part
from dcvx._dataflow.chunks import Chunk
from dcvx._dataflow.search import Index
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.lanes import FAN
from dcvx._kernels.tree import build_tree
from dcvx._problem.problem import Problem
from dcvx._problem.variables import NO_COEF, towards
from dcvx._solvers.papg.column import Column

_EVEN_SHARE = 0.35  # The blocks share this much of a point's weight equally, whatever their demands.
_LEAST_RIDGE = 0.01  # A linear term's proximal term is at least this share of the datafit's curvature in β.


class Gradients(NamedTuple):
    """What some columns have at some of their members. A point comes once for each column that has it."""

    points: Ints
    grad_y: Floats
    demand: NDArray[np.float32]
    leaf_slopes: Floats = NO_COEF  # At a chunk's own points, this is the mean slope in each leaf of its search tree.


class Halo(NamedTuple):
    """A chunk's gradients at the points of other chunks, and the numbers of those chunks."""

    gradients: Part[Gradients] | None
    chunks: frozenset[int]


class Totals(NamedTuple):
    """The sums over all columns, at the points of one chunk."""

    grad_y: Floats
    mean_grad_y: Floats  # This is the running average over the iterations.
    demand: NDArray[np.float32]
    blocks: NDArray[np.float32]  # So many blocks have the point as a member.
    leaf_slopes: Floats


class DualTerms(NamedTuple):
    """A chunk's terms of the numbers that the driver needs from the totals."""

    minimum: float = 0.0  # This is the least value of datafit(y) + a·y.
    lower_bound: float = 0.0  # This is the same, in a form that rounding in y cannot raise.
    squared_lag: float = 0.0  # This is how far the average was behind the sum.


class Reduced(NamedTuple):
    totals: Part[Totals]
    terms: DualTerms


class Consensus(NamedTuple):
    """The shared values y at some points, and what the blocks need to share out those points' weights."""

    values: Floats
    weight: Floats
    demand: NDArray[np.float32]
    blocks: NDArray[np.float32]

    def shares(self, own_demand: NDArray[np.float32]) -> Floats:
        """Return one block's shares. Those of a point add up to one, which makes the blocks' steps safe together."""
        even, total = 1 / self.blocks.astype(float), self.demand.astype(float)
        by_demand = np.divide(own_demand, total, out=even.copy(), where=total > 0)
        return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * by_demand


class Shared(NamedTuple):
    """What a chunk shares with the blocks. Only an iteration that measures the violations needs the `tree`."""

    consensus: Part[Consensus]
    tree: Index | None
    loss: float


def gradients_of(chunk: Chunk, columns: Sequence[Column]) -> tuple[Part[Gradients], Halo]:
    """Divide the gradients of a chunk's columns into those at its own points, and those that have to travel."""
    arrays = [np.concatenate([getattr(one, name) for one in columns]) for name in ("members", "grad_y", "demand")]
    is_own = (arrays[0] >= chunk.first) & (arrays[0] < chunk.starts[chunk.number + 1])
    slopes = np.concatenate([column.fit.slopes for column in columns])
    leaves = np.arange(0, len(slopes), FAN)
    leaf_slopes = np.add.reduceat(slopes, leaves) / np.diff(leaves, append=len(slopes))[:, None]
    inside = Gradients(*(array[is_own] for array in arrays))._replace(leaf_slopes=leaf_slopes)
    outside = Gradients(*(array[~is_own] for array in arrays))
    others = np.flatnonzero(np.bincount(np.searchsorted(chunk.starts[1:], outside.points, side="right")))
    halo = Halo(chunk.into.write(outside) if len(others) else None, frozenset(others.tolist()))
    return chunk.into.write(inside), halo


def reduce_chunk(
    chunk: Chunk, inside: Part[Gradients], halos: tuple[Halo, ...], before: Part[Totals] | None, share: float
) -> Reduced:
    """Add up the gradients at a chunk's points, and give their sum this `share` of the average from `before`."""
    problem, own, pieces = chunk.points.read(), inside.read(), list[Gradients]()
    # The columns are added in their order, so the rounding does not depend on the chunks or on where they are.
    for number, halo in enumerate(halos):
        if number == chunk.number:
            pieces.append(own)
        elif halo.gradients and chunk.number in halo.chunks:
            theirs = halo.gradients.read()
            is_here = (theirs.points >= chunk.first) & (theirs.points < chunk.first + problem.size)
            pieces.append(Gradients(theirs.points[is_here], theirs.grad_y[is_here], theirs.demand[is_here]))
    rows = np.concatenate([piece.points for piece in pieces]) - chunk.first
    grad_y = np.bincount(rows, np.concatenate([piece.grad_y for piece in pieces])).astype(float, copy=False)
    demand, blocks = np.bincount(rows, np.concatenate([piece.demand for piece in pieces])), np.bincount(rows)

    mean = before.read().mean_grad_y if before else grad_y
    totals = Totals(
        grad_y, towards(mean, grad_y, share), demand.astype(np.float32), blocks.astype(np.float32), own.leaf_slopes
    )
    terms = DualTerms(squared_lag=float((grad_y - mean) ** 2 @ (1 / problem.weight)))
    if not problem.datafit.n_terms:  # A linear term joins all points, so the driver minimises over that.
        values, loss_slopes = _minimiser(problem, grad_y)
        minimum = problem.datafit.value(values) + float(grad_y @ values)
        terms = terms._replace(minimum=minimum, lower_bound=problem.datafit.dual_value(grad_y, loss_slopes))
    return Reduced(chunk.into.write(totals), terms)


def share_values(chunk: Chunk, part: Part[Totals], share: float, coef: Floats, needs_index: bool) -> Shared:
    """Find the values y for a gradient that lies this `share` of the way from the average to the latest sum."""
    problem, totals = chunk.points.read().at(coef), part.read()
    values, _ = _minimiser(problem, towards(totals.mean_grad_y, totals.grad_y, share))
    consensus = chunk.into.write(Consensus(values, problem.weight, totals.demand, totals.blocks))
    tree = build_tree(problem.x, values, totals.leaf_slopes, problem.n) if needs_index else None
    return Shared(consensus, Index.of(chunk, tree, problem.x) if tree else None, problem.datafit.value(values))


def _minimiser(problem: Problem, grad_y: Floats) -> tuple[Floats, Floats]:
    """Return the values that minimise datafit(y) + grad_y·y, and the loss's slopes there."""
    values, state = problem.datafit.minimiser(grad_y, NO_COEF, np.zeros((0, 0)))
    return values, state.loss_slopes


class Minimum(NamedTuple):
    """The least value of datafit + a·y, with the β and the loss's slopes at which it is taken."""

    value: float
    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF
    proximal_part: float = 0.0  # This much of the value is the proximal term's.


class LinearTerm:
    """The coefficients β of a linear term join all points, so the driver has to hold the whole problem.

    The least value of datafit(y, β) + a·y is finite only where a is orthogonal to the linear terms. So β is held near a
    centre by a proximal term, and the centre follows β, as in the proximal method of multipliers.
    """

    def __init__(self, problem: Problem) -> None:
        self._datafit, least = problem.datafit, problem.datafit.loss.least_curvature
        self._least_ridge = _LEAST_RIDGE * least * float(problem.weight.sum())
        self._unexplained = least * _unexplained_gram(problem)

    def minimum(self, grad_y: Floats, centre: Floats, ridge_factor: float) -> Minimum:
        ridge = self._unexplained + ridge_factor * self._least_ridge * np.eye(len(centre))
        values, (coef, loss_slopes, _) = self._datafit.minimiser(grad_y, centre, ridge)
        proximal = 0.5 * float((coef - centre) @ ridge @ (coef - centre))
        value = self._datafit.at(coef).value(values) + float(grad_y @ values) + proximal
        return Minimum(value, coef, loss_slopes, proximal)


def _unexplained_gram(problem: Problem) -> Floats:
    """Return the Gram matrix of what a quadratic in x leaves of the linear terms.

    The convex function can make up for the rest of them, so in those directions β has far to move, and is held loosely.
    """
    rows = problem.datafit.rows
    x, root = problem.x[rows.point, : problem.n], np.sqrt(rows.weight)[:, None]
    design = root * (np.column_stack([x, x**2, np.ones(len(x))]) if problem.has_intercept else x)
    left = root * rows.z - design @ np.linalg.lstsq(design, root * rows.z)[0]
    return np.asarray(left.T @ left)
