"""One fit from end to end: rows, points, plan, solver, certificate, model."""

import math
import time
import warnings
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcvx._certificate.bounds import is_lower_bound
from dcvx._common.errors import InputError, StoreError
from dcvx._common.events import Observers, Progress
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import current_runner
from dcvx._fitting.cross_validation import Search, cross_validate
from dcvx._fitting.method_choice import chosen_method
from dcvx._fitting.plan import Plan, check_disk, check_early, plan_fit
from dcvx._fitting.solving import Commits, warm_up
from dcvx._ingest.by_row import fit_by_row
from dcvx._ingest.reduce import Ingested, ingest
from dcvx._ingest.rows import Rows
from dcvx._model.model import Model, in_user_units
from dcvx._problem.options import Options
from dcvx._problem.standardize import Grouped, Standardized, standardized
from dcvx._solvers.loop import Checkpoint, Limits, Loop
from dcvx._solvers.methods import solver_for
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._solvers.papg.papg import Papg
from dcvx._solvers.solver import Tuning
from dcvx._store.files import Location, url_of
from dcvx._store.models import save_model
from dcvx._store.root import Root, check_usable
from dcvx._store.schema.identity import identity_of_data, identity_of_options
from dcvx._store.store import Store, read_problem
from dcvx._store.temporary import Temporary, temporary_parent


def fit_model(
    rows: Rows,
    options: Options,
    search: Search | None,
    location: Location | None,
    observers: Observers,
    chooses_method: bool = False,
) -> Model:
    """With a `search`, γ is the one that it finds. If it `chooses_method`, that of the options is only the default."""
    limits = Limits(options.tol, options.max_iter, time.time() + (options.max_time or math.inf))
    if location is not None:
        check_usable(location)
    with current_runner(remote=rows.is_lazy) as runner:
        # A store may hold the finished fit, which needs no memory to be solved in.
        is_planned = rows.is_lazy and (location is None or Root.find(location, {}) is None)
        check = partial(check_early, len(rows.columns.convex), options, runner) if is_planned else lambda _: None
        ingested = ingest(rows, options, runner, observers.announce, check)
    if not sum(ingested.lengths):
        raise InputError("X has no rows.")
    if not ingested.points.size:
        raise InputError("All weights are zero, so there is nothing to fit.")
    if chooses_method:
        begun = None if location is None else _method_begun_with(location, rows, ingested, options, search)
        options = replace(options, method=begun or _automatic_method(ingested, options, observers))
    identity = _identity_of(rows, ingested, options, search)
    found = None if location is None else Root.find(location, identity)
    if found:
        identity = dict(found.attributes["identity"])
    if search and (not found or identity["cv_cut_short"]):
        choice = _chosen_gamma(rows, options, search, limits, observers)
        if found:  # its fit was for a γ that a hurried search gave
            with Root.claim(found.url, identity) as root:
                root.commit(identity=identity | choice, observations=None, checkpoint=None, result=None)
            found = Root.open(found.url)
        identity |= choice
    identity = {"target_name": rows.columns.target, "n_dropped": ingested.dropped} | identity
    run = _Run(rows, ingested, replace(options, gamma=identity["gamma"]), identity, limits, observers)
    return run.without_store() if location is None else run.with_store(location, found)


def _method_begun_with(
    location: Location, rows: Rows, ingested: Ingested, options: Options, search: Search | None
) -> str | None:
    """A fit that resumes keeps its method, whatever the cluster is now. One that replaces another fit does not."""
    if not (found := Root.find(location, {})):
        return None
    method = "papg" if found.attributes["identity"].get("method") == "papg" else options.method
    identity = _identity_of(rows, ingested, replace(options, method=method), search)
    return method if Root.find(location, identity) else None


def _automatic_method(ingested: Ingested, options: Options, observers: Observers) -> str:
    points, n = Grouped.of(ingested.points, ingested.spread, options).X.shape
    with current_runner(parallel=points > solver_for(options).block_size_for(points, Tuning.of(options))) as runner:
        method, reason = chosen_method(points, n, options, runner.resources())
    observers.announce("choosing", f"{method}, since {reason}")
    return method


def _identity_of(rows: Rows, ingested: Ingested, options: Options, search: Search | None) -> dict[str, Any]:
    of_data = identity_of_data(rows.columns, sum(ingested.lengths), ingested.digests)
    return of_data | identity_of_options(options, ingested.is_reduced, search.identity() if search else None)


def _chosen_gamma(rows: Rows, options: Options, search: Search, limits: Limits, observers: Observers) -> dict[str, Any]:
    errors, unsettled = cross_validate(rows, options, search, limits.deadline, observers.announce)
    if unsettled:
        from sklearn.exceptions import ConvergenceWarning  # slow, and the command's plain fit does without it

        message = f"{unsettled} fits of the cross-validation stopped early, so their errors may be too high."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
    is_cut_short = unsettled > 0 and time.time() >= limits.deadline
    return {"gamma": search.gammas[int(np.argmin(errors))], "cv_errors": errors, "cv_cut_short": is_cut_short}


class _Run:
    def __init__(
        self,
        rows: Rows,
        ingested: Ingested,
        options: Options,
        identity: dict[str, Any],
        limits: Limits,
        observers: Observers,
    ) -> None:
        self._rows, self._ingested, self._options, self._identity = rows, ingested, options, identity
        self._limits, self._observers = limits, observers
        self._method = solver_for(options)
        self._grouped = Grouped.of(ingested.points, ingested.spread, options)

    def without_store(self) -> Model:
        with self._runner() as runner:
            plan = self._plan(runner, has_store=False)
            if plan.on_disk:
                check_disk(plan.footprint, temporary_parent())
            data = self._standardized(plan)
            with closing(Temporary(data.problem, runner, plan.on_disk)) as storage:
                model = self._solve(data, Flow.of(data.problem, runner), storage, None)
                model = replace(model, theta=storage.in_memory(model.theta))
        return self._with_rows(model)

    def with_store(self, location: Location, found: Root | None) -> Model:
        if found and (stored := _answering_model(Store(found), self._options)):
            model = self._with_rows(stored)
            if _has_gained(model, stored):  # an earlier run ended during its last pass over the rows
                with suppress(StoreError):  # a store that can only be read answers all the same
                    save_model(model, location)
            return model
        if found and self._method is Papg and Store(found).has_dense_checkpoint:
            self._method = DensePapg
        with self._runner() as runner:
            plan = self._plan(runner, has_store=True)
            if not found:  # else most of the space is taken already
                check_disk(plan.footprint, url_of(location))
            data = self._standardized(plan)
            with Root.claim(location, self._identity) as root:
                store = Store(root)
                data = store.keep_observations(data)
                store.check_visible(runner)
                flow = Flow.of(data.problem, runner, partial(read_problem, store.url, store.facts))
                solved = self._solve(data, flow, store, store.last_checkpoint())
                if self._rows.is_lazy:  # reading them again can fail
                    store.write_model(solved)
                if _has_gained(model := self._with_rows(solved), solved):
                    self._observers.announce("storing")
                    store.write_model(model)
                return model

    def _runner(self) -> AbstractContextManager[Runner]:
        points, options = len(self._grouped.X), self._options
        block_size = self._identity.get("block_size") or self._method.block_size_for(points, Tuning.of(options))
        return current_runner(parallel=points > block_size)

    def _plan(self, runner: Runner, has_store: bool) -> Plan:
        points, n = self._grouped.X.shape
        plan = plan_fit(
            points, n, self._options, self._identity.get("block_size"), runner.resources(), has_store, self._method
        )
        self._observers.announce("planning", f"{points:,} points, with projected peaks of {plan.footprint}")
        self._identity.setdefault("block_size", plan.block_size)
        return plan

    def _standardized(self, plan: Plan) -> Standardized:
        data = standardized(self._grouped, self._options, plan.block_size)
        if not self._ingested.is_reduced:
            return data
        return data._replace(first_row=np.arange(data.problem.size) - data.problem.size * (data.first_row < 0))

    def _solve(self, data: Standardized, flow: Flow, storage: Store | Temporary, start: Checkpoint | None) -> Model:
        options = self._options

        def after_iteration() -> None:
            commits.commit_if_due()
            record = in_user_units(loop.history[-1], data.problem, options.gamma)
            seconds = loop.iterate.block_seconds if loop.iterate else ()
            try:
                self._observers.notify(
                    Progress(iteration=len(loop.history), tol=options.tol, block_seconds=seconds, **record)
                )
            except Exception:  # as when a callback stops the fit
                commits.commit()
                raise

        if flow.runner.is_remote:
            warm_up(issubclass(self._method, DensePapg))
        self._observers.announce("fitting")
        loop = Loop(flow, self._method, storage, Tuning.of(options), start)
        commits = Commits(loop, storage, self._method.commits_by_time)
        status = loop.run(self._limits, after_iteration)
        commits.commit()
        return Model.of(loop, status, self._identity, options, data, self._ingested.is_reduced)

    def _with_rows(self, model: Model) -> Model:
        if model.fitted is not None:
            return model
        with current_runner(remote=self._rows.is_lazy) as runner:
            return fit_by_row(model, self._rows, self._ingested, runner, self._observers.announce)


def _has_gained(model: Model, before: Model) -> bool:
    """Whether the pass over the rows gave it something that a store keeps."""
    now, then = ((one.holds_rows, one.row_score, one.row_sample is None) for one in (model, before))
    return now != then


def _answering_model(store: Store, options: Options) -> Model | None:
    """The stored model, if it is as good as the options ask for."""
    if not store.result or store.result["report"]["status"] != "optimal":
        return None
    model = store.read_model()
    report, problem = model.report, model.data.problem
    if options.gamma == 0:  # how far γ falls depends on tol, and the first release could stop on a plateau
        is_close = bool(report.gamma_zero) and model.options.tol <= options.tol
    else:
        share = problem.datafit.ordinary_share(report.objective / problem.units.objective)
        is_close = report.gap <= options.tol * share
    return model if is_close and is_lower_bound(report.lower_bound, report.objective) else None
