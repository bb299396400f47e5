"""One certified fit from end to end: from the rows to the points, the method, γ, the solution and the model."""

import math
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcvx._certificate.bounds import is_lower_bound
from dcvx._common.errors import InputError, StoreError
from dcvx._common.events import Observers, Progress
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Size
from dcvx._dataflow.runners import current_client, current_runner
from dcvx._fitting.cross_validation import Search, cross_validate
from dcvx._fitting.method_choice import chosen_method, projected_time
from dcvx._fitting.plan import Plan, can_route, check_disk, check_early, outgrows_this_process, plan_fit
from dcvx._fitting.solving import Commits, solving
from dcvx._ingest.by_row import fit_by_row, routed_by_row
from dcvx._ingest.reduce import (
    EXACT_POINTS,
    Ingested,
    TooManyPointsError,
    ingest,
    most_gathered,
    sample_points,
    too_many_points,
)
from dcvx._ingest.routing import routed
from dcvx._ingest.rows import Rows
from dcvx._model.identity import CERTIFIED, GammaChoice, Identity, InputNotes
from dcvx._model.model import Model, in_user_units
from dcvx._model.routed import RoutedModel
from dcvx._problem.options import Options
from dcvx._problem.standardize import Grouped, Standardized, standardized
from dcvx._solvers.loop import Limits, Loop, Status
from dcvx._solvers.methods import solver_for
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._solvers.papg.costs import chunk_count
from dcvx._solvers.papg.papg import Papg
from dcvx._solvers.solver import Solver, Tuning
from dcvx._store.files import Location, url_of
from dcvx._store.models import save_model
from dcvx._store.root import Root
from dcvx._store.schema.checkpoint import PAPERS_SPLIT
from dcvx._store.schema.identity import settings_of
from dcvx._store.store import Store
from dcvx._store.temporary import shared_folder


def fit_model(
    rows: Rows,
    options: Options,
    search: Search | None,
    location: Location | None,
    observers: Observers,
    chooses_method: bool = False,
) -> Model:
    """Fit a certified model to the rows, or carry on with the same fit from the store at `location`.

    With a `search`, cross-validation chooses γ. With `chooses_method`, dcvx may replace the method of the options.
    """
    job = _Job(rows, options, search, location, observers, chooses_method, Limits.from_now(options))
    job.ingest()
    job.choose_method()
    job.find_store()
    job.choose_gamma()
    return job.stored_answer() or job.solve()


def identity_of(rows: Rows, ingested: Ingested, options: Options, search: Search | None = None) -> Identity:
    settings = settings_of(options, ingested.is_reduced, search.identity() if search else None)
    return Identity(CERTIFIED, rows.columns, sum(ingested.lengths), tuple(ingested.digests), settings)


@dataclass
class _Job:
    """The state that the steps of `fit_model` share. Each step uses what those before it have found."""

    _rows: Rows
    _options: Options
    _search: Search | None
    _location: Location | None
    _observers: Observers
    _chooses_method: bool
    _limits: Limits
    _found: Store | None = None  # It is the store of this same fit, opened for reading.
    _gamma_choice: GammaChoice | None = None

    def ingest(self, may_route: bool = True) -> None:
        """Check the rows, and reduce them to weighted distinct points, or to a sample if they are to be routed."""
        rows, options, announce = self._rows, self._options, self._observers.announce
        root = None if self._location is None else Root.find(self._location)
        try:
            ingested = self._sample_to_route(root) if may_route else None
            if ingested is None:
                with current_runner(remote=rows.is_lazy) as runner:
                    # A store may hold the finished fit, which needs no memory to be solved in.
                    may_refuse = rows.is_lazy and root is None
                    check = partial(check_early, len(rows.columns.convex), options, runner)
                    ingested = ingest(rows, options, runner, announce, check if may_refuse else lambda _: None)
        except TooManyPointsError as error:
            raise self._with_projected_time(error) from None
        self._ingested = ingested
        if not sum(self._ingested.lengths):
            raise InputError("X has no rows.")
        if not self._ingested.points.size:
            raise InputError("All weights are zero, so there is nothing to fit.")
        self._grouped = Grouped.of(self._ingested.points, self._ingested.spread, options)
        self._notes = InputNotes(rows.columns.target, self._ingested.dropped, rows.left_out)

    def choose_method(self) -> None:
        """Pick the method for method="auto". A fit that resumes keeps its own, whatever the cluster is now."""
        if not self._chooses_method:
            return
        method = self._method_begun_with()
        if method is None:
            with self._runner(solver_for(self._options), None) as runner:
                method, reason = chosen_method(*self._shape, self._options, runner.resources(), self._routes)
            self._observers.announce("choosing", f"{method}, since {reason}")
        self._options = replace(self._options, method=method)

    def find_store(self) -> None:
        """Look for the store of this fit, and refuse that of another."""
        self._identity = identity_of(self._rows, self._ingested, self._options, self._search)
        if self._location is not None and (root := Root.find(self._location, self._identity)):
            self._found = Store(root)
            self._identity = self._found.identity  # It also has the block size that the first run chose.

    def choose_gamma(self) -> None:
        """Cross-validate if that was asked for, unless the store has the result of a search that ran to its end."""
        if self._search is None:
            return
        choice = self._found.gamma_choice if self._found else None
        if choice is None or choice.is_cut_short:
            deadline, announce = self._limits.deadline, self._observers.announce
            choice = cross_validate(self._rows, self._options, self._search, deadline, announce)
        self._gamma_choice, self._options = choice, replace(self._options, gamma=choice.gamma)

    def stored_answer(self) -> Model | None:
        """Return the model in the store, if there is one that is as good as the options ask for."""
        store = self._found
        if not (store and store.status == Status.OPTIMAL and store.gamma_choice == self._gamma_choice):
            return None
        if not _is_good_enough(stored := store.read_model(), self._options):
            return None
        self._observers.announce("resuming", f"{store.url} already holds the finished fit")
        model = self._with_results_by_row(stored, None)
        if _has_more_to_store(model, stored):  # An earlier run ended during its last pass over the rows.
            with suppress(StoreError):  # A store that can only be read answers all the same.
                save_model(model, store.url)
        return model

    def solve(self) -> Model:
        """Plan the fit, and run its main loop."""
        method = solver_for(self._options)
        if method is Papg and self._found and self._found.checkpoint_kind == PAPERS_SPLIT:
            method = DensePapg
        if self._routes and method is not Papg:  # The store has a fit that another method began.
            self.ingest(may_route=False)
        with self._runner(method, self._identity.settings.get("block_size")) as runner:
            plan = self._plan(method, runner)
            if self._location is not None:
                return self._solve_in_store(self._location, runner, plan)
            data = self._standardized(plan)
            with solving(data.problem, runner, plan) as loop:
                model = self._run(loop, data)
        return self._with_results_by_row(model, None)

    @property
    def _routes(self) -> bool:
        return self._ingested.estimated_points > 0

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of points and of convex features. If the points are to be routed, the first is an estimate."""
        return self._ingested.estimated_points or len(self._grouped.X), self._grouped.X.shape[1]

    def _sample_to_route(self, root: Root | None) -> Ingested | None:
        """Decide whether tasks are to *route* the rows straight to a store, so that no process holds all the points.

        If so, return a sample of the points to plan by. If they turn out to be few, return them all. None tells the
        caller to gather them in the usual way.
        """
        rows, options, n = self._rows, self._options, len(self._rows.columns.convex)
        if self._search or not can_route(replace(options, method="papg") if self._chooses_method else options):
            return None  # This model needs all the points in one place.
        resumes = root is not None and Store(root).is_routed
        most = min(options.max_points or EXACT_POINTS, len(rows.sample.y) if rows.sample else math.inf)
        is_small = most <= most_gathered(rows)
        if not (resumes or current_client()) and (is_small or not outgrows_this_process(int(most), n, options)):
            return None  # This process has room for as many points as there can be.
        with current_runner(remote=rows.is_lazy) as runner:
            sample = sample_points(rows, options, runner, self._observers.announce)
        if sample is None or not (points := sample.estimated_points) or resumes:
            return sample
        with current_runner() as runner:
            if not (runner.is_remote or outgrows_this_process(points, n, options)):
                return None  # It has room for as many as there are.
            if self._chooses_method:
                choice = chosen_method(points, n, options, runner.resources(), is_routed=True)
                if choice.method != "papg":  # No other method can do without the whole problem.
                    return None
            try:
                self._location = shared_folder(runner) if self._location is None else self._location
            except StoreError:  # Without a folder that the workers share, the driver has to send them the points.
                return None
        return sample

    def _with_projected_time(self, error: TooManyPointsError) -> InputError:
        with current_runner(remote=False) as runner:
            slots = sum(client.nthreads().values()) if (client := current_client()) else runner.slots
        return InputError(f"{error} {projected_time(error.points, len(self._rows.columns.convex), max(slots, 1))}")

    def _method_begun_with(self) -> str | None:
        """Return the method of the store's fit, unless there is none or this fit is going to replace it."""
        if self._location is None or not (root := Root.find(self._location)):
            return None
        method = "papg" if root.attributes["identity"].get("method") == "papg" else self._options.method
        identity = identity_of(self._rows, self._ingested, replace(self._options, method=method), self._search)
        return method if Root.find(self._location, identity) else None

    def _runner(self, method: type[Solver], block_size: int | None) -> AbstractContextManager[Runner]:
        """Open the place where tasks run. A fit of a single block stays on one thread of this process."""
        points, _ = self._shape
        block_size = block_size or method.block_size_for(points, Tuning.of(self._options))
        return current_runner(parallel=points > block_size)

    def _plan(self, method: type[Solver], runner: Runner) -> Plan:
        (points, n), block_size = self._shape, self._identity.settings.get("block_size")
        given = block_size, runner.resources(), self._location is not None, method
        plan = plan_fit(points, n, self._options, *given, is_routed=self._routes)
        about = "about " if self._routes else ""
        self._observers.announce("planning", f"{about}{points:,} points, with projected peaks of {plan.footprint}")
        self._identity = self._identity.including(block_size=block_size or plan.block_size)
        return plan

    def _standardized(self, plan: Plan) -> Standardized:
        data = standardized(self._grouped, self._options, plan.block_size)
        if not self._ingested.is_reduced:
            return data
        # A cell has no row of its own, so its position stands for one. A point that `through` added stays negative,
        # which counts from the end.
        position = np.arange(data.problem.size)
        return data._replace(first_row=np.where(data.first_row < 0, position - data.problem.size, position))

    def _routed(self, store: Store, runner: Runner, plan: Plan) -> Standardized:
        store.check_visible(runner)
        size = Size(*self._shape, plan.block_size, is_plain=not self._options.models, is_routed=True)
        sizes = chunk_count(size, runner.resources(), spills=True), plan.block_size
        data = routed(
            self._rows, self._ingested, self._options, sizes, store.new_generation, runner, self._observers.announce
        )
        if data.problem.size > (self._options.max_points or EXACT_POINTS):
            raise self._with_projected_time(too_many_points(data.problem.size, self._options))
        return data

    def _solve_in_store(self, location: Location, runner: Runner, plan: Plan) -> Model:
        if not self._found:  # Otherwise most of the space is taken already.
            check_disk(plan.footprint, url_of(location))
        whole = None if self._routes else self._standardized(plan)  # What it refuses must leave no store behind.
        with Root.claim(location, self._identity) as root:
            store = Store(root)
            data = store.begin(lambda: whole or self._routed(store, runner, plan), self._notes, self._gamma_choice)
            with solving(data.problem, runner, plan, store) as loop:
                if done := len(loop.history):
                    self._observers.announce("resuming", f"{store.url} has the first {done:,} iteration(s)")
                solved = self._run(loop, data)
            if self._rows.is_lazy:  # Reading the rows again can fail, and the solution must not be lost then.
                store.write_model(solved)
            model = self._with_results_by_row(solved, store)
            if _has_more_to_store(model, solved):
                self._observers.announce("storing")
                store.write_model(model)
            return model

    def _run(self, loop: Loop, data: Standardized) -> Model:
        """Run the loop to its end, with commits and with progress for the observers."""
        options, commits = self._options, Commits(loop)

        def after_iteration() -> None:
            commits.commit_if_due()
            record = in_user_units(loop.history[-1], data.problem, options.gamma)
            seconds = loop.iterate.block_seconds if loop.iterate else ()
            progress = Progress(iteration=len(loop.history), tol=options.tol, block_seconds=seconds, **record)
            try:
                self._observers.notify(progress)
            except BaseException:  # A callback may stop the fit in this way.
                commits.commit()
                raise
            commits.obey_held_signal()

        self._observers.method = options.method
        self._observers.announce("fitting")
        with commits.holding_signals():
            status = loop.run(self._limits, after_iteration)
            commits.commit()
        model = Model.of(loop, status, self._identity, self._notes, options, data, self._ingested.is_reduced)
        model = replace(model, theta=loop.storage.lasting(model.theta), gamma_choice=self._gamma_choice)
        return RoutedModel(**vars(model), fit_by_chunk=loop.bounds.fit_by_chunk) if data.chunks else model

    def _with_results_by_row(self, model: Model, store: Store | None) -> Model:
        """Add the results by row. A routed model's are Dask arrays, written to the `store` if this fit claimed one."""
        rows, ingested = self._rows, self._ingested
        if model.fitted is None:
            with current_runner(remote=rows.is_lazy) as runner:
                if isinstance(model, RoutedModel):
                    model = routed_by_row(model, rows, ingested, store.new_generation if store else None, runner)
                else:
                    model = fit_by_row(model, rows, ingested, runner, self._observers.announce)
        if isinstance(model, RoutedModel) and not rows.is_lazy:  # Whoever holds all the rows has room for these too.
            fitted, slopes = (array.compute(scheduler="synchronous") for array in (model.fitted, model.slopes))
            model = replace(model, fitted=fitted, slopes=slopes)
        return model


def _has_more_to_store(model: Model, before: Model) -> bool:
    """Tell whether the pass over the rows has given a model something that a store keeps."""
    has_new_sample = model.row_sample is not None and before.row_sample is None
    return has_new_sample or model.holds_rows != before.holds_rows or model.row_score != before.row_score


def _is_good_enough(model: Model, options: Options) -> bool:
    """Tell whether an optimal model from an earlier run also meets these options' `tol`."""
    report, problem = model.report, model.data.problem
    if options.gamma == 0:
        # How far γ falls depends on tol. A store of format 1 does not say how its path ended, and it may be a plateau.
        is_close = bool(report.gamma_zero) and model.options.tol <= options.tol
    else:
        share = problem.datafit.ordinary_share(report.objective / problem.units.objective)
        is_close = report.gap <= options.tol * share
    return is_close and is_lower_bound(report.lower_bound, report.objective)
