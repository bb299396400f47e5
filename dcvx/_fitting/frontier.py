"""A frontier from end to end: the firms, the plan, and the least-squares steps."""

import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from dcvx._common.errors import InputError
from dcvx._common.events import Observers, Progress
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.runners import current_runner
from dcvx._fitting.plan import check_disk, plan_fit
from dcvx._fitting.solving import warm_up
from dcvx._frontier.gauss_newton import GaussNewton, LastStep
from dcvx._frontier.model import FrontierModel
from dcvx._frontier.specification import Specification
from dcvx._ingest.reduce import EXACT_POINTS, ingest
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._model.model import Model, in_user_units
from dcvx._problem.points import Points, Sample
from dcvx._problem.problem import Problem
from dcvx._problem.theta import AbsentTheta
from dcvx._solvers.loop import Checkpoint, Limits, Loop
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.solver import Tuning
from dcvx._store.schema.identity import identity_of_data, identity_of_options
from dcvx._store.temporary import Temporary, temporary_parent


def fit_frontier(rows: Rows, specification: Specification, observers: Observers) -> FrontierModel:
    options = specification.options
    limits = Limits(options.tol, None, time.time() + (options.max_time or math.inf))
    firms = _gathered(rows)
    if not firms.weight.any():
        raise InputError("All weights are zero, so there is nothing to fit." if len(firms.y) else "X has no rows.")
    specification.check(firms, rows.columns)
    with current_runner(remote=False) as runner:
        prepared = Rows.of(specification.for_least_squares(firms), rows.columns)
        ingested = ingest(prepared, options, runner, observers.announce)
    data, loop, status, n_steps, movement = _least_squares(ingested.points, specification, limits, observers)
    identity = (
        identity_of_data(rows.columns, len(firms.y), ingested.digests)
        | identity_of_options(options, is_reduced=False, search=None)
        | {"target_name": rows.columns.target, "n_dropped": firms.dropped}
    )
    last_step = replace(Model.of(loop, status, identity, options, data, is_reduced=False), theta=AbsentTheta())
    return FrontierModel(specification, last_step, firms, n_steps, movement)


def _gathered(rows: Rows) -> Sample:
    """Every firm gets a score, so all of them are held in memory."""
    parts = [rows.sample] if rows.sample else []
    if rows.is_lazy:
        with current_runner() as runner:
            for wave in rows.each("gather-firms", lambda: _listed, runner, max(rows.piece_bytes, BATCH_BYTES)):
                parts += [sample for piece in wave for sample in piece]
                if sum(len(part.y) for part in parts) > EXACT_POINTS:
                    break
    if (count := sum(len(part.y) for part in parts)) > EXACT_POINTS:
        raise InputError(f"A frontier takes at most {EXACT_POINTS:,} firms, and there are {count:,} or more.")
    if not parts:
        raise InputError("X has no rows.")
    return Sample.joined(parts)  # a copy, since the user may change the arrays later


def _listed(samples: Iterator[Sample]) -> tuple[Sample, ...]:
    return tuple(samples)


def _least_squares(firms: Points, specification: Specification, limits: Limits, observers: Observers) -> LastStep:
    options, tuning = specification.options, Tuning()
    with current_runner(parallel=firms.size > AlccNewton.block_size_for(firms.size, tuning)) as runner:
        plan = plan_fit(firms.size, len(options.monotonic_cst), options, None, runner.resources(), has_store=False)
        if plan.on_disk:
            check_disk(plan.footprint, temporary_parent())
        if runner.is_remote:
            warm_up(False)
        steps, iterations, began = GaussNewton(firms, specification, plan.block_size), 0, time.monotonic()

        def solve(problem: Problem, start: Checkpoint | None, limits: Limits) -> tuple[Loop, str]:
            def after_iteration() -> None:
                nonlocal iterations
                iterations += 1
                storage.commit(loop.checkpoint())
                record = in_user_units(
                    loop.history[-1]._replace(seconds=time.monotonic() - began), problem, options.gamma
                )
                observers.notify(Progress(iteration=iterations, tol=limits.tol, **record))

            loop = Loop(Flow.of(problem, runner), AlccNewton, storage, tuning, start)
            return loop, loop.run(limits, after_iteration)

        observers.announce("fitting")
        with closing(Temporary(steps.data.problem, runner, plan.on_disk)) as storage:
            return steps.run(solve, limits)
