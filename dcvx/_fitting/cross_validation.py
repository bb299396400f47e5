"""The error of each γ on rows that were held out. A fold is one warm-started path, from large γ to small.

That error settles long before a fit could be certified, so a fold runs rounds of ALCC-Newton and watches it.
"""

import hashlib
import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._certificate.bounds import Iterate
from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph, Runner
from dcvx._dataflow.resources import memory_shortfall
from dcvx._dataflow.runners import current_runner
from dcvx._fitting.plan import Plan, plan_fit
from dcvx._ingest.reduce import ingest
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.surface import Surface
from dcvx._problem.constraints import value_range_of
from dcvx._problem.options import Options
from dcvx._problem.points import Points, Sample, row_hashes
from dcvx._problem.problem import Problem
from dcvx._problem.scaling import Scaling
from dcvx._problem.standardize import Grouped, scaled_gamma, standardized
from dcvx._problem.variables import Fit
from dcvx._solvers.methods import DEFAULT_METHOD
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.solver import Tuning
from dcvx._store.temporary import Temporary

Splits = list[tuple[Ints, Ints]]  # the rows to train on and to test on

DIGEST_PREFIX = "splits "  # of what a store keeps in the place of given splits
_SETTLED = 0.01  # of the held-out loss and of the objective: what a further round may still change
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Search:
    gammas: list[float]
    folds: int | Splits

    def identity(self) -> dict[str, Any]:
        return {"gammas": self.gammas, "cv": identity_of_folds(self.folds)}


def identity_of_folds(folds: int | Splits) -> int | str:
    if isinstance(folds, int):
        return folds
    rows = np.concatenate([np.r_[train, -1, test, -1] for train, test in folds]).astype("<i8")
    return f"{DIGEST_PREFIX}{hashlib.sha256(rows.data).hexdigest()[:16]}"


class Curve(NamedTuple):
    errors: list[float]  # the mean loss of the held-out rows, for each γ
    unsettled: int  # fits whose error had not settled


class _Fold(NamedTuple):
    train: Grouped
    test: Points


def cross_validate(rows: Rows, options: Options, search: Search, deadline: float, announce: Announce) -> Curve:
    folds = list(_folds(rows, options, search))
    if not folds:
        raise InputError("Too few distinct rows to cross-validate: with 1 sample, a fold has none to fit or to test.")
    announce("cross-validating", f"{len(search.gammas)} values of gamma on {len(folds)} folds")
    options = replace(options, method=DEFAULT_METHOD, block_size=None, gamma=max(search.gammas))
    given = options, search.gammas, deadline
    with current_runner() as runner:
        if _fit_side_by_side(folds, options, runner):
            graph = Graph()
            paths = runner.run(graph, [graph.add("cross-validate-fold", _path, fold, *given) for fold in folds])
        else:
            paths = [_path(fold, *given, runner) for fold in folds]
    losses, unsettled = zip(*paths, strict=True)
    return Curve((np.sum(losses, axis=0) / sum(fold.test.weight.sum() for fold in folds)).tolist(), sum(unsettled))


def _folds(rows: Rows, options: Options, search: Search) -> Iterator[_Fold]:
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
            yield _Fold(Grouped.of(train.points, train.spread, options), test.points)


def _in_fold(fold: int, count: int, held_out: bool, sample: Sample) -> Sample:
    """By a hash of the row, so that neither its place nor its chunk matters, and a repeated row equals a weight."""
    is_held_out = (row_hashes(np.column_stack([sample.X, sample.y])) >> 20) % count == fold
    return sample._replace(weight=sample.weight * (is_held_out == held_out))


def _plan(fold: _Fold, options: Options, runner: Runner) -> Plan:
    points, n = fold.train.X.shape
    return plan_fit(points, n, options, options.block_size, runner.resources(), has_store=False)


def _fit_side_by_side(folds: list[_Fold], options: Options, runner: Runner) -> bool:
    """Whether each thread has room for a fold of its own. Else the folds take turns on all of them."""
    resources, largest = runner.resources(), max(folds, key=lambda fold: len(fold.train.X))
    try:
        plan = _plan(largest, options, Runner(1))
    except ValueError:
        return False
    footprint = plan.footprint._replace(
        worker=resources.threads * (plan.footprint.worker + plan.footprint.driver), driver=0
    )
    return not (plan.on_disk or memory_shortfall(footprint, resources))


def _path(
    fold: _Fold, options: Options, gammas: list[float], deadline: float, runner: Runner | None = None
) -> tuple[Floats, int]:
    runner = runner or Runner(1)
    plan = _plan(fold, options, runner)
    problem, scaling, *_ = standardized(fold.train, options, plan.block_size)
    flow, start, losses, unsettled = Flow.of(problem, runner), None, np.empty(len(gammas)), 0
    with closing(Temporary(problem, runner, plan.on_disk)) as storage:
        for at in np.argsort(gammas)[::-1]:
            flow = flow.with_gamma(scaled_gamma(gammas[at], scaling, options))
            solver, loss = AlccNewton(flow, storage, Tuning(), start), math.inf
            for _round in range(_MOST_ROUNDS):
                iterate, start = solver.step(deadline), solver.snapshot()
                storage.keep_only([start.lists])
                before, loss = loss, _held_out_loss(fold.test, options, scaling, problem, iterate)
                if (is_settled := _is_settled(flow.problem, iterate, loss, before)) or time.time() >= deadline:
                    break
            losses[at], unsettled = loss, unsettled + (not is_settled)
    return losses, unsettled


def _held_out_loss(test: Points, options: Options, scaling: Scaling, problem: Problem, iterate: Iterate) -> float:
    """The maximum of an iterate's planes is a function of the right shape, feasible or not."""
    planes = Fit(iterate.fit.values, problem.slope_set.admitted(iterate.fit.slopes))
    loss, predictions = (
        options.loss_function,
        Surface(scaling, problem.x, planes, iterate.coef, value_range_of(problem.constraints)).values(test.X),
    )
    return loss.error_per_loss * float(test.weight @ loss.value(predictions - test.y) + 0.5 * test.squares.sum())


def _is_settled(problem: Problem, iterate: Iterate, loss: float, before: float) -> bool:
    objective = problem.at(iterate.coef).objective(iterate.fit)
    is_near_bound = abs(objective - iterate.lower_bound) <= 2 * _SETTLED * objective * problem.datafit.ordinary_share(
        objective
    )
    return iterate.violation == 0 or (is_near_bound and abs(loss - before) <= _SETTLED * loss)
