"""Models that stay near a fit: one on fewer planes, and a smooth one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.parts import Part
from dcvx._dataflow.runners import local_runner
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.model import Model
from dcvx._model.routed import RoutedModel
from dcvx._model.surface import Surface
from dcvx._problem.problem import Problem
from dcvx._problem.scaling import Scaling
from dcvx._problem.standardize import Standardized
from dcvx._problem.variables import NO_COEF, Fit
from dcvx._solvers.loop import Status

# Each greedy choice is among a few planes, and is judged at a few points, so that it costs little beside one pass.
_NEAR_CANDIDATES, _FAR_CANDIDATES, _JUDGED_POINTS = 128, 128, 1024
_DISTINCT_DIGITS = 10  # Planes that agree in this many decimals, in standard units, are the same plane.


def smoothed(model: Model, max_error: float) -> Model:
    """Return the model as a soft maximum of its planes, which is within `max_error` of it everywhere."""
    report = replace(model.report, status=Status.SMOOTHED.value)
    return _derived(model.whole(), "smooth", max_error, smoothing=max_error, report=report)


def compressed(model: Model, max_error: float) -> Model:
    """Return a model on a few of the planes, which is within `max_error` of the fit at its points."""
    problem = model.data.problem.at(model.coef)
    allowed = model.data.scaling.allowed(max_error)
    if problem.has_free_level:  # Fewer planes lie below the fit, and they are raised by half of that distance later.
        allowed *= 2
    objective, changes = _by_chunk(model, allowed) if isinstance(model, RoutedModel) else _at_once(model, allowed)
    # It is feasible too, so the same lower bound proves a gap for it.
    objective *= problem.units.objective
    gap = max(1 - model.report.lower_bound / objective, 0.0) if objective > 0 else 0.0
    report = replace(model.report, status=Status.COMPRESSED.value, objective=objective, gap=gap)
    return _derived(model, "compress", max_error, report=report, **changes)


def _at_once(model: Model, allowed: float) -> tuple[float, dict[str, Any]]:
    """Return the objective of the compressed fit, and the fields of the model that change."""
    problem, surface = model.data.problem.at(model.coef), model.surface
    own = np.arange(problem.size) if len(surface.anchors) == problem.size else surface.highest(problem.x)
    floor, low = _feasible_floor(problem, surface), problem.limits.lows(problem.size)
    # A point may not fall below its own low limit. One that the floor is near enough to needs no plane at all.
    slack = np.clip(model.fit.values - low, 0.0, allowed)
    slack = np.where(low > floor, slack, np.where(model.fit.values - floor <= allowed, np.inf, allowed))
    chosen = covering_planes(surface.intercepts, surface.fit.slopes, own, problem.x, model.fit.values, slack)

    few = replace(surface, anchors=surface.anchors[chosen], fit=Fit._make(part[chosen] for part in surface.fit))
    plane, kept = few.highest(problem.x, local_runner()), chosen if model.kept is None else model.kept[chosen]
    plane[kept] = np.arange(len(kept))  # Where planes meet at its point, a kept one has to keep its own slopes.
    values = few.heights(plane, problem.x)
    lift = (model.fit.values - values).max() / 2 if problem.has_free_level else 0.0
    fit = Fit(np.maximum(values + lift, floor), np.where(values[:, None] < floor, 0.0, few.fit.slopes[plane]))
    fit.slopes[kept] = few.fit.slopes
    return problem.objective(fit), {"fit": fit, "kept": kept}


def _by_chunk(model: RoutedModel, allowed: float) -> tuple[float, dict[str, Any]]:
    """Compress a routed fit. Each chunk adds planes where those of the earlier chunks are too far below the fit."""
    few, kept = None, np.zeros(0, np.int64)
    for (data, fit), first in zip(model.chunks(), model.starts, strict=False):
        x, own = data.problem.x, Surface(data.scaling, data.problem.x, fit, NO_COEF, (-np.inf, np.inf))
        left = np.flatnonzero(fit.values - few.heights(few.highest(x), x) > allowed) if few else np.arange(len(x))
        chosen = covering_planes(own.intercepts, fit.slopes, left, x[left], fit.values[left], allowed).astype(np.int64)
        anchors, planes, kept = x[chosen], Fit(fit.values[chosen], fit.slopes[chosen]), np.r_[kept, first + chosen]
        if few:
            anchors, planes = np.r_[few.anchors, anchors], Fit.joined([few.fit, planes])
        few = replace(own, anchors=anchors, fit=planes)
    assert few

    def on_planes(lift: float) -> list[_OnPlanes]:
        chunks = zip(model.data.chunks, model.starts, strict=False)
        return [_OnPlanes(data, few, kept - first, lift) for data, first in chunks]

    lift = 0.0
    if model.data.problem.has_free_level:
        pairs = zip(model.fit_by_chunk, on_planes(0.0), strict=True)
        lift = max((fit.read().values - below.read().values).max() for fit, below in pairs) / 2
    fits = on_planes(lift)
    objective = sum(fit.data.read().problem.objective(fit.read()) for fit in fits)
    return objective, {"fit_by_chunk": fits, "kept": kept, "row_results": ()}


@dataclass(frozen=True)
class _OnPlanes(Part[Fit]):
    """The fit that a few planes give at the points of a chunk. It is computed whenever it is read."""

    data: Part[Standardized]
    few: Surface
    kept: Ints  # These are the points of the planes, counted from the chunk's first.
    lift: float

    def read(self) -> Fit:
        x = self.data.read().problem.x
        plane, own = self.few.highest(x), np.flatnonzero((self.kept >= 0) & (self.kept < len(x)))
        plane[self.kept[own]] = own  # Where planes meet at its point, a kept one has to keep its own slopes.
        return Fit(self.few.heights(plane, x) + self.lift, self.few.fit.slopes[plane])


def _feasible_floor(problem: Problem, surface: Surface) -> float:
    """Return the level of the flat plane of a bound on the values, or −∞ if a feasible fit may not have that plane."""
    flat = Fit(np.array([surface.floor]), np.zeros(problem.x[:1].shape))
    is_broken = any(constraint.violation(problem.x[:1], flat).any() for constraint in problem.constraints)
    return -np.inf if is_broken or problem.slope_set.least().any() else surface.floor


def _derived(model: Model, how: str, max_error: float, **changes: Any) -> Model:
    if model.smoothing is not None:
        raise InputError(f"This model is smooth already. Call {how} on the fit that it came from.")
    identity = replace(model.identity, derived_by=(*model.identity.derived_by, f"{how}({max_error:g})"))
    return replace(model, identity=identity, fitted=None, slopes=None, row_score=None, **changes)


def distinct_planes(intercepts: Floats, slopes: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
    """Keep the last of each set of planes that differ only by rounding. They are in the user's units."""
    varying = slopes[:, scaling.varying]
    at_centre = intercepts + varying @ scaling.centre - scaling.y_centre
    standard = np.round(np.c_[at_centre, varying * scaling.scale] / scaling.y_scale, _DISTINCT_DIGITS)
    from_end = np.unique(standard[::-1], axis=0, return_index=True)[1]
    kept = np.sort(len(standard) - 1 - from_end)
    return intercepts[kept], slopes[kept]


def covering_planes(
    intercepts: Floats, slopes: Floats, own: Ints, x: Floats, values: Floats, allowed: Floats | float
) -> Ints:
    """Choose a few planes whose maximum is at most `allowed` below the values at the points x.

    The choice is greedy. Of the planes that are near enough at the worst point, it takes the one that is near enough at
    the most others. Each point has its `own` plane, which is the highest there.
    """
    shortfall, chosen, rng = np.full(len(x), np.inf), [], np.random.default_rng(0)
    allowed = np.broadcast_to(allowed, len(x))
    while len(x):
        worst = int(np.argmax(shortfall))
        neighbours = own[worst] + np.arange(-_NEAR_CANDIDATES // 2, _NEAR_CANDIDATES // 2)  # Planes are in k-d order.
        drawn = np.r_[np.clip(neighbours, 0, len(slopes) - 1), rng.integers(len(slopes), size=_FAR_CANDIDATES)]
        is_near_enough = values[worst] - slopes[drawn] @ x[worst] - intercepts[drawn] <= allowed[worst]
        candidates = np.r_[own[worst], drawn[is_near_enough]]
        judged = slice(None, None, 1 + len(x) // _JUDGED_POINTS)
        heights = x[judged] @ slopes[candidates].T + intercepts[candidates]
        covered = values[judged, None] - heights <= allowed[judged, None]
        chosen.append(best := candidates[np.argmax(covered.sum(axis=0))])
        shortfall = np.minimum(shortfall, values - x @ slopes[best] - intercepts[best])
        shortfall[worst] = 0.0  # The point is done, even if what is allowed is below rounding.
        left = np.flatnonzero(shortfall > allowed)
        x, values, own, shortfall, allowed = x[left], values[left], own[left], shortfall[left], allowed[left]
    return np.unique(chosen)
