"""The error of each γ on rows that were held out. A fold is one warm-started path, from large γ to small.

That error settles long before a fit could be certified, so a fold runs rounds of ALCC-Newton and watches it.
"""

import hashlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._certificate.bounds import Iterate
from dcvx._common.errors import InputError, warn
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Graph, Runner
from dcvx._dataflow.resources import memory_shortfall
from dcvx._dataflow.runners import current_runner
from dcvx._fitting.plan import Plan, plan_fit
from dcvx._fitting.solving import solving
from dcvx._ingest.reduce import ingest
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.identity import GammaChoice
from dcvx._model.surface import Surface
from dcvx._problem.constraints import value_range_of
from dcvx._problem.options import Options
from dcvx._problem.points import Points, Sample, row_hashes
from dcvx._problem.problem import Problem
from dcvx._problem.scaling import Scaling
from dcvx._problem.standardize import Grouped, scaled_gamma, standardized
from dcvx._problem.variables import Fit
from dcvx._solvers.methods import DEFAULT_METHOD

Splits = list[tuple[Ints, Ints]]  # Each has the rows to train on and the rows to test on.

DIGEST_PREFIX = "splits "  # A store keeps this and a digest in the place of given splits.
_SETTLED = 0.01  # A fit has settled once a round changes its held-out loss by less than this share.
_SETTLED_GAP = 0.02  # Its objective must also be within this share of its lower bound.
_MOST_ROUNDS = 60  # A fit that has not settled after these is used as it is, with a warning.
_FURTHER_DECADES, _LEAST_GAMMA = 2, 1e-12  # A search that goes on adds so many powers of ten at a time, down to this.


@dataclass(frozen=True)
class Search:
    """The candidates for γ, and either a number of folds or the user's own splits."""

    gammas: list[float]
    folds: int | Splits
    goes_on: bool = False  # If so, smaller candidates are added for as long as the error falls.

    def identity(self) -> dict[str, Any]:
        return {"gammas": self.gammas, "cv": identity_of_folds(self.folds)}


def identity_of_folds(folds: int | Splits) -> int | str:
    """Return what a store keeps of the folds, which is their number or a digest of the splits."""
    if isinstance(folds, int):
        return folds
    rows = np.concatenate([np.r_[train, -1, test, -1] for train, test in folds]).astype("<i8")
    return f"{DIGEST_PREFIX}{hashlib.sha256(rows.data).hexdigest()[:16]}"


class _TrainAndTest(NamedTuple):
    train: Grouped
    test: Points


def cross_validate(rows: Rows, options: Options, search: Search, deadline: float, announce: Announce) -> GammaChoice:
    """Find the candidate with the least mean loss on the held-out rows."""
    folds = list(_folds(rows, options, search))
    if not folds:
        raise InputError("Too few distinct rows to cross-validate: with 1 sample, a fold has none to fit or to test.")
    announce("cross-validating", f"{len(search.gammas)} values of gamma on {len(folds)} folds")
    options = replace(options, method=DEFAULT_METHOD, block_size=None, gamma=max(search.gammas))
    gammas = list(search.gammas)
    errors, unsettled = _held_out_errors(folds, options, gammas, deadline)
    while search.goes_on and _is_still_falling(gammas, errors) and time.time() < deadline:
        further = [float(f"{gammas[-1] / 10**step:.0e}") for step in range(1, _FURTHER_DECADES + 1)]
        announce("cross-validating", f"gamma down to {further[-1]:g}, since the error still falls")
        # The path starts from the last γ again, since a cold start at a tiny one is slow.
        more, more_unsettled = _held_out_errors(folds, options, [gammas[-1], *further], deadline)
        gammas, errors, unsettled = gammas + further, errors + more[1:], unsettled + more_unsettled
    if unsettled:
        from sklearn.exceptions import ConvergenceWarning  # It is slow to import, and a plain fit does without it.

        message = f"{unsettled} fits of the cross-validation stopped early, so their errors may be too high."
        warn(message, ConvergenceWarning)
    is_cut_short = unsettled > 0 and time.time() >= deadline
    return GammaChoice(gammas[int(np.argmin(errors))], gammas, errors, is_cut_short)


def _is_still_falling(gammas: list[float], errors: list[float]) -> bool:
    """Tell whether a smaller γ is worth trying, after candidates that go from large to small."""
    return gammas[-1] > _LEAST_GAMMA and errors[-1] < (1 - _SETTLED) * min(errors[:-1])


def _held_out_errors(
    folds: list[_TrainAndTest], options: Options, gammas: list[float], deadline: float
) -> tuple[list[float], int]:
    """Return the mean held-out loss at each γ, and the number of fits that did not settle."""
    given = replace(options, gamma=max(gammas)), gammas, deadline
    with current_runner() as runner:
        if _fit_side_by_side(folds, options, runner):
            graph = Graph()
            paths = runner.run(graph, [graph.add("cross-validate-fold", _path, fold, *given) for fold in folds])
        else:
            paths = [_path(fold, *given, runner) for fold in folds]
    errors = np.sum([losses for losses, _ in paths], axis=0) / sum(fold.test.weight.sum() for fold in folds)
    return errors.tolist(), sum(count for _, count in paths)


def _folds(rows: Rows, options: Options, search: Search) -> Iterator[_TrainAndTest]:
    """Yield the folds that have both points to fit and points to test."""
    if isinstance(search.folds, int):
        parts = [
            [rows.mapped(partial(_in_fold, fold, search.folds, held_out)) for held_out in (False, True)]
            for fold in range(search.folds)
        ]
    else:
        parts = [[rows.take(chosen) for chosen in split] for split in search.folds]
    for pair in parts:
        with current_runner(remote=rows.is_lazy) as runner:
            train, test = (ingest(part, options, runner, lambda *_: None) for part in pair)
        if train.points.size and test.points.size:
            yield _TrainAndTest(Grouped.of(train.points, train.spread, options), test.points)


def _in_fold(fold: int, count: int, held_out: bool, sample: Sample) -> Sample:
    """Keep either the rows that a fold holds out or the others, by giving the rest no weight.

    A hash of a row picks its fold. So neither its place nor its chunk matters, and a repeated row equals a weight.
    """
    is_held_out = (row_hashes(np.column_stack([sample.X, sample.y])) >> 20) % count == fold
    return sample._replace(weight=sample.weight * (is_held_out == held_out))


def _plan(fold: _TrainAndTest, options: Options, runner: Runner) -> Plan:
    points, n = fold.train.X.shape
    return plan_fit(points, n, options, None, runner.resources(), has_store=False)


def _fit_side_by_side(folds: list[_TrainAndTest], options: Options, runner: Runner) -> bool:
    """Tell whether each thread has room for a fold of its own. Otherwise the folds take turns on all the threads."""
    resources, largest = runner.resources(), max(folds, key=lambda fold: len(fold.train.X))
    try:
        plan = _plan(largest, options, Runner(1))
    except InputError:
        return False
    of_one_fold = plan.footprint.worker + plan.footprint.driver
    footprint = plan.footprint._replace(worker=resources.threads * of_one_fold, driver=0)
    return not (plan.on_disk or memory_shortfall(footprint, resources))


def _path(
    fold: _TrainAndTest, options: Options, gammas: list[float], deadline: float, runner: Runner | None = None
) -> tuple[Floats, int]:
    """Return a fold's held-out loss at each γ, and the number of its fits that did not settle."""
    runner = runner or Runner(1)
    plan = _plan(fold, options, runner)
    problem, scaling, *_ = standardized(fold.train, options, plan.block_size)
    losses, unsettled = np.empty(len(gammas)), 0
    with solving(problem, runner, plan) as loop:
        for at in np.argsort(gammas)[::-1]:
            if (gamma := scaled_gamma(gammas[at], scaling, options)) != loop.gamma:
                loop.set_gamma(gamma)
            loss = math.inf
            for _round in range(_MOST_ROUNDS):
                iterate = loop.step(deadline)
                loop.commit()
                before, loss = loss, _held_out_loss(fold.test, options, scaling, problem, iterate)
                is_settled = _is_settled(loop.problem, iterate, loss, before)
                if is_settled or time.time() >= deadline:
                    break
            losses[at] = loss
            unsettled += not is_settled
    return losses, unsettled


def _held_out_loss(test: Points, options: Options, scaling: Scaling, problem: Problem, iterate: Iterate) -> float:
    """Sum the test rows' losses. The maximum of an iterate's planes has the right shape, even if it is infeasible."""
    planes = Fit(iterate.fit.values, problem.slope_set.admitted(iterate.fit.slopes))
    surface = Surface(scaling, problem.x, planes, iterate.coef, value_range_of(problem.constraints))
    loss, residuals = options.loss_function, surface.values(test.X) - test.y
    return loss.error_per_loss * float(test.weight @ loss.value(residuals) + 0.5 * test.squares.sum())


def _is_settled(problem: Problem, iterate: Iterate, loss: float, before: float) -> bool:
    objective = problem.at(iterate.coef).objective(iterate.fit)
    allowed = _SETTLED_GAP * objective * problem.datafit.ordinary_share(objective)
    is_near_bound = abs(objective - iterate.lower_bound) <= allowed
    return iterate.violation == 0 or (is_near_bound and abs(loss - before) <= _SETTLED * loss)
