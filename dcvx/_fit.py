"""One fit from end to end: sample, blocks, solver, certificate, model."""

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.placement import current_runner
from dcvx._errors import StoreError
from dcvx._frame import Frame, Sample, Standardized, standardized
from dcvx._kernels.jit import Floats
from dcvx._model import Model, identity_of
from dcvx._options import Options
from dcvx._problem import Fit
from dcvx._report import Listener, Progress, Report
from dcvx._solvers.loop import Limits, Loop, Record
from dcvx._solvers.methods import METHODS
from dcvx._store.observations import read_problem
from dcvx._store.root import Location, Root
from dcvx._store.store import Store
from dcvx._surface import Surface
from dcvx._theta import MemoryGeneration


def fit_model(
    sample: Sample,
    names: list[str] | None,
    options: Options,
    location: Location | None,
    listeners: Sequence[Listener],
) -> Model:
    limits = Limits(options.tol, options.max_iter, time.monotonic() + (options.max_time or math.inf))
    data = standardized(
        sample,
        concave=options.shape == "concave",
        directions=np.array(options.monotonic_cst),
        gamma=options.gamma,
        standardize=options.standardize or options.gamma == 0,  # least squares does not depend on units
        block_size_for=options.block_size_for,
    )
    identity = identity_of(sample, names, options, data.problem.block_size)
    if location is None:
        return _model(sample, identity, data, options, *_solve(data, options, limits, None, listeners))
    found = Root.find(location, identity)
    if found and (result := Store(found).result) and _already_answers(result, options):
        return Store(found).read_model()
    with Root.claim(location, identity) as root:
        store = Store(root)
        data = store.keep_observations(data)
        model = _model(sample, identity, data, options, *_solve(data, options, limits, store, listeners))
        store.write_model(model)
        return model


def save_model(model: Model, location: Location) -> None:
    with Root.claim(location, model.identity) as root:
        store = Store(root)
        if not np.array_equal(store.keep_observations(model.data).point_of_row, model.data.point_of_row):
            raise StoreError(f"The store {store.url} holds these points in another order. Choose another path.")
        store.write_model(model)


def _model(
    sample: Sample, identity: dict[str, Any], data: Standardized, options: Options, loop: Loop, status: str
) -> Model:
    fitted, slopes = _by_row(sample, data, loop.bounds.fit)
    last = _in_user_units(loop.record(), data.frame, options)
    report = Report(
        status=status,
        n_iter=len(loop.history),
        method=options.method,
        n_points=data.problem.size,
        block_size=data.problem.block_size,
        **last._asdict(),
    )
    records = np.array([_in_user_units(record, data.frame, options) for record in loop.history])
    history = dict(zip(Record._fields, records.reshape(-1, len(Record._fields)).T, strict=True))
    return Model(identity, options, data, loop.bounds.fit, loop.bounds.theta, fitted, slopes, report, history)


def _solve(
    data: Standardized, options: Options, limits: Limits, store: Store | None, listeners: Sequence[Listener]
) -> tuple[Loop, str]:
    problem = data.problem

    def after_iteration() -> None:
        if store:
            store.commit(loop.snapshot())
        record = _in_user_units(loop.history[-1], data.frame, options)
        for listener in listeners:
            listener(Progress(iteration=len(loop.history), tol=options.tol, **record._asdict()))

    with current_runner(parallel=problem.n_blocks > 1) as runner:
        if store:
            store.check_visible(runner)
        source = partial(read_problem, store.url, store.facts) if store else None
        flow = Flow.of(problem, runner, source)
        new_generation = store.new_generation if store else partial(MemoryGeneration, problem.block_size, {})
        loop = Loop(flow, METHODS[options.method], new_generation, store.last_snapshot() if store else None)
        return loop, loop.run(limits, after_iteration)


def _already_answers(result: Mapping[str, Any], options: Options) -> bool:
    report = result["report"]
    # How far γ is lowered towards zero depends on tol, so a small gap at the last γ is not enough.
    reached = report["gap"] if options.gamma > 0 else result["options"]["tol"]
    return bool(report["status"] == "optimal" and reached <= options.tol)


def _in_user_units(record: Record, frame: Frame, options: Options) -> Record:
    return record._replace(
        gamma=options.gamma or record.gamma,
        objective=record.objective * frame.objective_scale,
        lower_bound=record.lower_bound * frame.objective_scale,
    )


def _by_row(sample: Sample, data: Standardized, fit: Fit) -> tuple[Floats, Floats]:
    fitted = data.frame.user_values(fit.values)[data.point_of_row]
    slopes = data.frame.user_slopes(fit.slopes)[data.point_of_row]
    weightless = np.flatnonzero(data.point_of_row < 0)
    if len(weightless):
        surface, X = Surface(data.frame, data.problem.x, fit), sample.X[weightless]
        fitted[weightless], slopes[weightless] = surface.values(X), surface.gradients(X)
    return fitted, slopes
