"""The fit of an ensemble, from its sample to its model.

Each member is fitted once for each fold, to the rows outside it. If the sample is not all of the rows, the members then
learn from the others through sums. Their residuals on the held-out rows give their weights, the score and the
intervals, and the model is the weighted average over the members and the folds.
"""

import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Graph, Runner
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.members import LINE, STAGES, Member, StreamedMember, Training
from dcvx._ensemble.run import Run, streamed_sums
from dcvx._ensemble.sampling import Data, Folds, training_rows
from dcvx._ensemble.stacking import calibrated, far_rows, held_out_residuals, stack_weights
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.facts import share_saved
from dcvx._model.sums.convex_sum import ConvexSum
from dcvx._model.sums.ensemble import Ensemble, FarRows, kept_bounds
from dcvx._store.schema.kinds import decode_members, encode_members


class _FoldedSample(NamedTuple):
    data: Data
    fold_of_row: Ints

    def training(self, fold: int) -> Data:
        return self.data.take(training_rows(self.fold_of_row, fold))

    def held_out(self, fold: int) -> Data:
        return self.data.take(self.fold_of_row == fold)

    def residuals(self, members: list[list[ConvexSum]]) -> Floats:
        """Give each member a column of residuals, each from its function that was fitted without that row."""
        residuals = np.empty((self.data.size, len(members)))
        for fold, functions in enumerate(zip(*members, strict=True)):
            part = self.held_out(fold)
            residuals[self.fold_of_row == fold] = np.transpose([part.y - one.values(part.X) for one in functions])
        return residuals


def fit_ensemble(run: Run) -> Ensemble:
    sampled, given_folds = run.sampled, run.settings.fold_of_row
    if given_folds is None:
        folds = Folds.of(sampled.hashes, sampled.identity.settings["cv"])
        fold_of_row = folds.of_rows(sampled.hashes)
    else:
        labels, fold_of_row = np.unique(given_folds[sampled.first_row], return_inverse=True)
        folds = Folds.of(sampled.hashes, len(labels))  # These are for the rows outside the sample.
    if folds.size < 2:
        raise InputError("Too few distinct rows to cross-validate: with 1 sample or 1 fold, there are none to fit.")
    sample = _FoldedSample(sampled.data, fold_of_row)
    with run.runner() as runner:
        members = _Members(run, sample, folds, runner)
        is_whole = all(map(members.fit, STAGES)) and (sampled.is_all or members.refit_to_all_rows(sample))
    run.announce("stacking", "")
    return _stacked(run, sample, members.functions, is_cut_short=not is_whole)


class _Members:
    """This fits the members as tasks, and keeps their functions. Each method tells whether it finished in time."""

    def __init__(self, run: Run, sample: _FoldedSample, folds: Folds, runner: Runner) -> None:
        self._run, self._folds, self._runner = run, folds, runner
        self._shared: Any = runner.share("send-sample", partial(_FoldedSample, *sample))
        self._suited = [member for stage in STAGES for member in stage if member.suits(sample.data)]
        kept = run.kept("members")
        self.functions: dict[str, list[ConvexSum]] = decode_members(kept) if kept else {}  # Each has one for each fold.

    def fit(self, stage: list[Member]) -> bool:
        wanted = [member for member in stage if member in self._suited and member.name not in self.functions]
        if not wanted:
            return True
        run, graph, folds = self._run, Graph(), range(self._folds.size)
        run.announce("fitting members", f"{len(self.functions)} of {len(self._suited)} done")
        deadline = run.deadline if self.functions else math.inf  # There has to be a model.
        earlier = [{name: functions[fold] for name, functions in self.functions.items()} for fold in folds]

        def task(member: Member, fold: int) -> TaskRef:
            work = partial(_fit, member, fold, earlier[fold], run.settings.seed, deadline)
            return graph.add("fit-member", work, self._shared)

        tasks = [[task(member, fold) for fold in folds] for member in wanted]
        results = zip(wanted, self._runner.run_groups(graph, *tasks), strict=True)
        finished = {member.name: functions for member, functions in results if all(functions)}
        if finished:
            self.functions |= finished
            run.keep("members", encode_members(self.functions))
        return len(finished) == len(wanted)

    def refit_to_all_rows(self, sample: _FoldedSample) -> bool:
        """Let the line, and the members that the sample gives a weight, learn from the rows outside the sample.

        Such a row goes to the functions of one fold, and so counts in their average.
        """
        residuals = sample.residuals([self.functions[one.name] for one in self._suited])
        weights = stack_weights(residuals, sample.data.weight)
        useful = [one for one, weight in zip(self._suited, weights, strict=True) if weight or one is LINE]
        streamed = [member for member in useful if isinstance(member, StreamedMember)]
        jobs = [(member, *of_fold) for member in streamed for of_fold in enumerate(self.functions[member.name])]
        tables = [(fold, partial(member.table, function)) for member, fold, function in jobs]
        if (sums := streamed_sums(self._run, self._folds, tables)) is None:
            return False
        graph = Graph()
        tasks = [
            graph.add("refit-member", partial(_refit, *job, total), self._shared)
            for job, total in zip(jobs, sums, strict=True)
        ]
        for (member, fold, _), function in zip(jobs, self._runner.run(graph, tasks), strict=True):
            self.functions[member.name][fold] = function
        return True


def _fit(
    member: Member, fold: int, earlier: Mapping[str, ConvexSum], seed: int, deadline: float, sample: _FoldedSample
) -> ConvexSum | None:
    if time.time() >= deadline:
        return None
    rng = np.random.default_rng([seed, fold, *member.name.encode()])
    return member.fit(Training(sample.training(fold), earlier, rng))


def _refit(member: StreamedMember, fold: int, function: ConvexSum, sums: Floats, sample: _FoldedSample) -> ConvexSum:
    of_sample = gram(partial(member.table, function), sample.training(fold))
    # A row of the sample is in all folds but one, and any other row in only one. This makes them count alike.
    return member.refit(function, of_sample + sample.fold_of_row.max() * sums, sample.held_out(fold))


def _stacked(run: Run, sample: _FoldedSample, functions: Mapping[str, list[ConvexSum]], is_cut_short: bool) -> Ensemble:
    """Weigh the members by their held-out residuals, and make the model with its score and its intervals."""
    (data, fold_of_row), sampled = sample, run.sampled
    names = [member.name for stage in STAGES for member in stage if member.name in functions]
    residuals, count = sample.residuals([functions[name] for name in names]), len(functions[names[0]])
    weights, held_out = stack_weights(residuals, data.weight), held_out_residuals(residuals, data.weight, fold_of_row)
    limits = (np.array(kept_bounds(sampled.identity)) - sampled.scaling.y_centre) / sampled.scaling.y_scale
    held_out = np.minimum(held_out, data.y - limits.min())  # In standard units, the bound that is kept is a floor.
    far, share = far_rows(data, held_out)
    error, variance = data.mean_square(held_out), data.mean_square(data.y)
    every = [function for name in names for function in functions[name]]
    if sampled.is_all:  # A fold that lacks a far row can give a poor line, and the rest falls back on the line.
        every[:count] = [LINE.to(data)] * count
    return Ensemble(
        identity=sampled.identity,
        notes=sampled.notes,
        scaling=sampled.scaling,
        function=ConvexSum.weighted(every, np.repeat(weights / count, count).tolist()),
        sample=sampled.sample,
        weights=dict(zip(names, weights.tolist(), strict=True)),
        held_out_error=error * sampled.scaling.y_scale**2,
        held_out_score=share_saved(error, variance),
        intervals=calibrated(data, held_out, fold_of_row),
        is_cut_short=is_cut_short,
        far_rows=FarRows.of(sampled.first_row[far], sampled.sample.y[far], share),
        seconds=run.seconds,
    )
