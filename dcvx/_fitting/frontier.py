"""A frontier from end to end: the firms, the plan, and the least-squares steps."""

import itertools
import time
from dataclasses import replace

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Observers, Progress, Report
from dcvx._dataflow.runners import current_runner
from dcvx._fitting.fit import identity_of
from dcvx._fitting.plan import plan_fit
from dcvx._fitting.solving import solving
from dcvx._frontier.envelope import supporting_planes
from dcvx._frontier.gauss_newton import GaussNewton, LastStep
from dcvx._frontier.model import EnvelopeModel, FrontierModel
from dcvx._frontier.specification import Specification
from dcvx._ingest.reduce import EXACT_POINTS, ingest
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._kernels.linalg import pad_columns
from dcvx._model.identity import Identity, InputNotes
from dcvx._model.model import Model, in_user_units
from dcvx._problem.points import Finder, Points, Sample
from dcvx._problem.problem import Problem
from dcvx._problem.standardize import Grouped, standardized
from dcvx._problem.theta import AbsentTheta
from dcvx._problem.variables import NO_COEF, Fit
from dcvx._solvers.loop import Checkpoint, Limits, Loop, Status
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.solver import Tuning


def fit_frontier(rows: Rows, specification: Specification, observers: Observers) -> FrontierModel:
    options, limits = specification.options, Limits.from_now(specification.options)
    firms = _gathered(rows)
    specification.check(firms, rows.columns)
    with current_runner(remote=False) as runner:
        prepared = firms if specification.is_envelope else specification.for_least_squares(firms)
        ingested = ingest(Rows.of(prepared, rows.columns), options, runner, observers.announce)
    identity = identity_of(rows, ingested, options)
    notes = InputNotes(rows.columns.target, firms.dropped, rows.left_out)
    if specification.is_envelope:
        observers.announce("fitting")
        return EnvelopeModel(specification, _envelope(ingested.points, specification, identity, notes), firms, 1, 0.0)
    data, loop, status, n_steps, movement = _least_squares(ingested.points, specification, limits, observers)
    last_step = Model.of(loop, status, identity, notes, options, data, is_reduced=False)
    return FrontierModel(specification, replace(last_step, theta=AbsentTheta()), firms, n_steps, movement)


def _gathered(rows: Rows) -> Sample:
    """Bring all the firms into memory, since each of them gets a score."""
    parts = [rows.sample] if rows.sample else []
    if rows.is_lazy:
        with current_runner() as runner:
            for pieces in rows.each("gather-firms", lambda: tuple, runner, max(rows.piece_bytes, BATCH_BYTES)):
                parts += [sample for piece in pieces for sample in piece]
                if sum(len(part.y) for part in parts) > EXACT_POINTS:
                    break
    if (count := sum(len(part.y) for part in parts)) > EXACT_POINTS:
        raise InputError(f"A frontier takes at most {EXACT_POINTS:,} firms, and there are {count:,} or more.")
    if not count:
        raise InputError("X has no rows.")
    firms = Sample.joined(parts)  # This makes a copy, since the user may change the arrays later.
    if not firms.weight.any():
        raise InputError("All weights are zero, so there is nothing to fit.")
    return firms


def _envelope(firms: Points, specification: Specification, identity: Identity, notes: InputNotes) -> Model:
    """Solve each firm's linear program. The planes are the fit with `tau` of 0 or 1 and no penalty."""
    options, side, began = specification.options, specification.side, time.monotonic()
    data = standardized(Grouped.of(firms, None, options), options, AlccNewton.block_size_for(firms.size, Tuning()))
    problem, scaling, point = data.problem, data.scaling, Finder(data.X).find(firms.X)
    best = np.full(problem.size, np.inf)  # Only the best of the firms at one point can be on the frontier.
    np.minimum.at(best, point, side * firms.y)
    values, slopes, attained = supporting_planes(data.X, side * best, side, problem.has_intercept)

    slopes = pad_columns(slopes[:, scaling.varying] * scaling.scale / scaling.y_scale)
    fit = Fit((values - scaling.y_centre) / scaling.y_scale, slopes)
    objective, bound = (float(firms.weight @ np.abs(level[point] - firms.y)) for level in (values, attained))
    bound = min(bound, objective)
    # Where all firms are efficient the objective is only rounding, so the gap is measured beside their targets.
    gap = (objective - bound) / (max(objective, options.tol * float(firms.weight @ firms.y)) or 1.0)
    report = Report(
        status=(Status.OPTIMAL if gap <= options.tol else Status.STALLED).value,
        objective=objective,
        lower_bound=bound,
        gap=gap,
        n_iter=1,
        method="simplex",
        gamma=0.0,
        seconds=time.monotonic() - began,
        n_rows=identity.n_rows,
        n_points=problem.size,
        reduced=False,
        block_size=problem.block_size,
        gamma_zero="proved" if gap <= options.tol else "",
        loss_lower_bound=bound,
    )
    return Model(identity, notes, options, data, fit, NO_COEF, AbsentTheta(), report, history={})


def _least_squares(firms: Points, specification: Specification, limits: Limits, observers: Observers) -> LastStep:
    """Run the Gauss–Newton steps. The observers see them as one fit, with one count of iterations and seconds."""
    options, iterations, began = specification.options, itertools.count(1), time.monotonic()

    def solve(problem: Problem, start: Checkpoint | None, limits: Limits) -> tuple[Loop, Status]:
        def after_iteration() -> None:
            loop.commit()
            last = loop.history[-1]._replace(seconds=time.monotonic() - began)
            record = in_user_units(last, problem, options.gamma)
            observers.notify(Progress(iteration=next(iterations), tol=limits.tol, **record))

        loop = first_loop.for_problem(problem, start)
        return loop, loop.run(limits, after_iteration)

    with current_runner(parallel=firms.size > AlccNewton.block_size_for(firms.size, Tuning())) as runner:
        plan = plan_fit(firms.size, len(options.monotonic_cst), options, None, runner.resources(), has_store=False)
        steps = GaussNewton(firms, specification, plan.block_size)
        with solving(steps.data.problem, runner, plan) as first_loop:
            observers.method = options.method
            observers.announce("fitting")
            return steps.run(solve, limits)
