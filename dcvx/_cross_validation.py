"""The error of each γ on rows that were held out. A fold is one warm-started path, from large γ to small."""

import hashlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph, Runner
from dcvx._dataflow.placement import current_runner
from dcvx._dataflow.room import beyond
from dcvx._ingest.reduce import ingest
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats, Ints
from dcvx._losses import LOSSES
from dcvx._options import Options
from dcvx._plan import Plan, plan_fit
from dcvx._points import Points, Sample, row_hashes
from dcvx._report import Announce
from dcvx._solvers.loop import Limits, Loop
from dcvx._solvers.methods import METHODS
from dcvx._standardize import Grouped, scaled_gamma, standardized
from dcvx._store.temporary import Temporary
from dcvx._surface import Surface

FOLD_TOL = 1e-2  # errors on held-out rows settle long before the objective's digits do


@dataclass(frozen=True)
class Search:
    gammas: list[float]
    folds: int | list[tuple[Ints, Ints]]  # a number, or the rows to train on and to test on

    def identity(self) -> dict[str, Any]:
        if isinstance(self.folds, int):
            return {"gammas": self.gammas, "cv": self.folds}
        rows = np.concatenate([np.r_[train, -1, test, -1] for train, test in self.folds]).astype("<i8")
        return {"gammas": self.gammas, "cv": f"splits {hashlib.sha256(rows.data).hexdigest()[:16]}"}


class Curve(NamedTuple):
    errors: list[float]  # the mean loss of the held-out rows, for each γ
    unsettled: int  # fits that stopped short of their tolerance


class _Fold(NamedTuple):
    train: Grouped
    test: Points


def cross_validate(rows: Rows, options: Options, search: Search, deadline: float, announce: Announce) -> Curve:
    folds = list(_folds(rows, options, search))
    if not folds:
        raise ValueError("Too few distinct rows to cross-validate: with 1 sample, a fold has none to fit or to test.")
    announce(f"cross-validating {len(search.gammas)} values of gamma on {len(folds)} folds")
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
            train, test = (ingest(part, options, runner, lambda _: None) for part in pair)
        if train.points.size and test.points.size:
            yield _Fold(Grouped.of(train.points, train.spread, options), test.points)


def _in_fold(fold: int, count: int, held_out: bool, sample: Sample) -> Sample:
    """By a hash of the row, so that neither its place nor its chunk matters, and a repeated row equals a weight."""
    is_held_out = (row_hashes(np.column_stack([sample.X, sample.y])) >> 20) % count == fold
    return sample._replace(weight=sample.weight * (is_held_out == held_out))


def _plan(fold: _Fold, options: Options, runner: Runner) -> Plan:
    points, n = fold.train.X.shape
    return plan_fit(points, n, options, options.block_size, runner.room(), has_store=False)


def _fit_side_by_side(folds: list[_Fold], options: Options, runner: Runner) -> bool:
    """Whether each thread has room for a fold of its own. Else the folds take turns on all of them."""
    room, largest = runner.room(), max(folds, key=lambda fold: len(fold.train.X))
    try:
        plan = _plan(largest, options, Runner(1))
    except ValueError:
        return False
    needs = plan.needs._replace(worker=room.threads * (plan.needs.worker + plan.needs.driver), driver=0)
    return not (plan.on_disk or beyond(needs, room))


def _path(
    fold: _Fold, options: Options, gammas: list[float], deadline: float, runner: Runner | None = None
) -> tuple[Floats, int]:
    runner, options = runner or Runner(1), replace(options, gamma=max(gammas))
    plan = _plan(fold, options, runner)
    problem, frame, *_ = standardized(fold.train, options, plan.block_size)
    losses, unsettled, loss, test = np.empty(len(gammas)), 0, LOSSES[options.loss](options.tau), fold.test
    with closing(Temporary(problem, runner, plan.on_disk)) as keeper:
        loop = Loop(Flow.of(problem, runner), METHODS[options.method], keeper, options.tuning, None)
        for turn, at in enumerate(np.argsort(gammas)[::-1]):
            if turn:
                loop.change_gamma(scaled_gamma(gammas[at], frame, options))
            limits = Limits(
                max(options.tol, FOLD_TOL), options.max_iter and options.max_iter + len(loop.history), deadline
            )
            unsettled += (
                loop.run(limits, lambda: keeper.commit(loop.snapshot()) if keeper.is_in_use else None) != "optimal"
            )
            predictions = Surface(frame, problem.x, loop.bounds.fit, loop.bounds.coef).values(test.X)
            losses[at] = test.weight @ loss.value(predictions - test.y) + 0.5 * test.squares.sum()
    return losses * loss.degree, unsettled  # which makes the squared loss a mean squared error
