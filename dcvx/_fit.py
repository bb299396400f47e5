"""One fit from end to end: rows, points, plan, solver, certificate, model."""

import math
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.placement import current_runner
from dcvx._errors import StoreError
from dcvx._frame import Standardized, standardized
from dcvx._ingest.by_row import fit_by_row
from dcvx._ingest.reduce import Ingested, ingest
from dcvx._ingest.rows import Rows
from dcvx._model import Model
from dcvx._options import Options
from dcvx._plan import Plan, check_disk, plan_fit
from dcvx._problem import Problem
from dcvx._report import Audience, Progress, Report
from dcvx._solvers.loop import Limits, Loop, Record
from dcvx._solvers.methods import METHODS
from dcvx._store.observations import read_problem
from dcvx._store.root import Location, Root, check_usable, url_of
from dcvx._store.store import Store
from dcvx._store.temporary import Temporary, temporary_parent
from dcvx._warm_up import warm_up

_SETTINGS = ("shape", "monotonic_cst", "gamma", "standardize", "method", "block_solver")


def fit_model(rows: Rows, options: Options, location: Location | None, audience: Audience) -> Model:
    limits = Limits(options.tol, options.max_iter, time.time() + (options.max_time or math.inf))
    if location is not None:
        check_usable(location)
    with current_runner(remote=rows.is_lazy) as runner:
        ingested = ingest(rows, options.max_points, runner, audience.announce)
    run = _Run(rows, ingested, options, limits, audience)
    return run.without_store() if location is None else run.with_store(location)


def save_model(model: Model, location: Location) -> None:
    with Root.claim(location, model.identity) as root:
        store = Store(root)
        if not np.array_equal(store.keep_observations(model.data).X, model.data.X):
            raise StoreError(f"The store {store.url} holds these points in another order. Choose another path.")
        store.write_model(model)


class _Run:
    def __init__(self, rows: Rows, ingested: Ingested, options: Options, limits: Limits, audience: Audience) -> None:
        self._rows, self._ingested, self._options = rows, ingested, options
        self._limits, self._audience = limits, audience
        # What makes a fit the same fit, so that it may carry on from a store.
        self._identity: dict[str, Any] = {
            "n_rows": sum(ingested.lengths),
            "n_features": rows.n_features,
            "feature_names": rows.names,
            **{f"digest_of_{of}": f"{d:016x}" for of, d in zip(("X", "y", "weights"), ingested.digests, strict=True)},
            **{name: getattr(options, name) for name in _SETTINGS},
            "method_options": {key: value for key, value in options.method_options.items() if key != "stop"},
            "max_points": options.max_points if ingested.is_reduced else None,
        }
        if options.block_size:
            self._identity["block_size"] = min(options.block_size, ingested.points.size)

    def without_store(self) -> Model:
        with self._runner(self._options.block_size) as runner:
            plan = self._plan(runner, self._options.block_size, has_store=False)
            if plan.on_disk:
                check_disk(plan.needs, temporary_parent())
            data = self._standardized(plan)
            with closing(Temporary(data.problem, runner, plan.on_disk)) as keeper:
                model = self._solve(data, Flow.of(data.problem, runner), keeper, None)
                model = replace(model, theta=keeper.rescued(model.theta))
        return self._with_rows(model)

    def with_store(self, location: Location) -> Model:
        found = Root.find(location, self._identity)
        if found and (result := Store(found).result) and _already_answers(result, self._options):
            return self._with_rows(Store(found).read_model())
        block_size = found.attributes["identity"]["block_size"] if found else self._options.block_size
        with self._runner(block_size) as runner:
            plan = self._plan(runner, block_size, has_store=True)
            if not found:  # else most of the space is taken already
                check_disk(plan.needs, url_of(location))
            data = self._standardized(plan)
            with Root.claim(location, self._identity) as root:
                store = Store(root)
                data = store.keep_observations(data)
                store.check_visible(runner)
                flow = Flow.of(data.problem, runner, partial(read_problem, store.url, store.facts))
                model = self._with_rows(self._solve(data, flow, store, store.last_snapshot()))
                store.write_model(model)
                return model

    def _runner(self, block_size: int | None) -> Any:
        points = self._ingested.points.size
        return current_runner(
            parallel=points > (block_size or METHODS[self._options.method].block_size_for(points, self._options.tuning))
        )

    def _plan(self, runner: Runner, block_size: int | None, has_store: bool) -> Plan:
        points = self._ingested.points.size
        plan = plan_fit(points, self._rows.n_features, self._options, block_size, runner.room(), has_store)
        self._audience.announce(f"fitting {points:,} points; projected peaks are {plan.needs}")
        self._identity["block_size"] = plan.block_size
        return plan

    def _standardized(self, plan: Plan) -> Standardized:
        options = self._options
        data = standardized(
            self._ingested.points,
            self._ingested.spread,
            concave=options.shape == "concave",
            directions=np.array(options.monotonic_cst),
            gamma=options.gamma,
            standardize=options.standardize or options.gamma == 0,  # least squares does not depend on units
            block_size=plan.block_size,
        )
        return data._replace(first_row=np.arange(data.problem.size)) if self._ingested.is_reduced else data

    def _solve(
        self, data: Standardized, flow: Flow, keeper: Store | Temporary, start: Mapping[str, Any] | None
    ) -> Model:
        options = self._options

        def after_iteration() -> None:
            if isinstance(keeper, Store) or keeper.is_in_use:
                keeper.commit(loop.snapshot())
            record = _in_user_units(loop.history[-1], data.problem, options)
            self._audience.notify(Progress(iteration=len(loop.history), tol=options.tol, **record))

        if flow.runner.is_remote:
            warm_up(METHODS[options.method].is_decomposed)
        loop = Loop(flow, METHODS[options.method], keeper, options.tuning, start)
        report = Report(
            status=loop.run(self._limits, after_iteration),
            n_iter=len(loop.history),
            method=options.method,
            n_rows=self._identity["n_rows"],
            n_points=data.problem.size,
            reduced=self._ingested.is_reduced,
            block_size=data.problem.block_size,
            objective=loop.bounds.objective * data.problem.units.objective,
            lower_bound=loop.bounds.lower_bound * data.problem.units.objective,
            gap=loop.bounds.gap,
            gamma=options.gamma or loop.gamma,
            seconds=loop.seconds,
        )
        history = _in_user_units(Record(*np.reshape(loop.history, (-1, len(Record._fields))).T), data.problem, options)
        return Model(self._identity, options, data, loop.bounds.fit, loop.bounds.theta, None, None, report, history)

    def _with_rows(self, model: Model) -> Model:
        if model.fitted is not None:
            return model
        with current_runner(remote=self._rows.is_lazy) as runner:
            fitted, slopes = fit_by_row(self._rows, self._ingested.lengths, model.data.X, model.surface, runner)
        return replace(model, fitted=fitted, slopes=slopes)


def _already_answers(result: Mapping[str, Any], options: Options) -> bool:
    report = result["report"]
    # How far γ is lowered towards zero depends on tol, so a small gap at the last γ is not enough.
    reached = report["gap"] if options.gamma > 0 else result["options"]["tol"]
    return bool(report["status"] == "optimal" and reached <= options.tol)


def _in_user_units(record: Record, problem: Problem, options: Options) -> dict[str, Any]:
    """Of one iteration, or of a record whose fields are whole columns."""
    columns = record._asdict()
    for name in ("objective", "lower_bound", "loss", "duality_gap"):
        columns[name] = columns[name] * problem.units.objective
    return columns | {
        "gamma": record.gamma * 0 + options.gamma if options.gamma else record.gamma,
        "infeasibility": record.infeasibility * problem.units.y,
        "normalized_duality_gap": columns["duality_gap"] / problem.n_pairs,
        "normalized_infeasibility": record.infeasibility * problem.units.y / math.sqrt(problem.n_pairs),
    }
