"""Tables from traces: where P-APG's time goes, what more blocks cost, and the projection to many cores."""

from collections.abc import Iterable, Mapping, Sequence

from benchmarks.projection import Layout, Traces, projected, projected_for_newton, slowest_to_mean
from benchmarks.tables import Rows
from benchmarks.trace import RELAYED, SERIAL_TASKS, Trace, bytes_of, seconds_of


def where_the_time_goes(trace: Trace) -> Rows:
    def row(label: str, seconds: float, *more: str) -> list[str]:
        return [label, f"{seconds:.3g}", f"{seconds / trace.work:.1%}", *more, *[""] * (3 - len(more))]

    title = f"{trace.points:,} points, {trace.blocks} blocks, {trace.report.n_iter} iterations, {trace.wall:.3g} s"
    yield [title, "CPU seconds", "Of the work", "Tasks", "MB of results", "MB between workers"]
    for name in sorted({task.name for task in trace.tasks}, key=lambda name: -seconds_of(trace.named(name))):
        tasks = trace.named(name)
        megabytes = (f"{nbytes / 1e6:,.1f}" for nbytes in (bytes_of(tasks), trace.moved[name]))
        yield row(f"`{name}`{' (serial)' * (name in SERIAL_TASKS)}", seconds_of(tasks), f"{len(tasks):,}", *megabytes)
    yield row("The driver (serial)", trace.driver)
    relayed = f"{bytes_of(trace.named(*RELAYED)) / 1e6:,.1f} relayed"
    yield row("The scheduler (serial)", trace.scheduler, "", relayed)
    yield row("**The work**", trace.work, f"{len(trace.tasks):,}")
    yield row("**What cannot run side by side**, with one worker's indexing", trace.serial)
    yield row("**The critical path**", trace.critical_path)
    yield row("Dask's idling beside the driver and the scheduler, which is not in the work", trace.idling)


def growth_with_blocks(traces: Iterable[Trace]) -> Rows:
    """The numbers exchanged are all that the driver sends and gets, for the certificate too."""
    yield ["Blocks", "Iterations", "Halo for each point", "MB exchanged an iteration", "Slowest block", "Work, CPU s"]
    for trace in traces:
        exchanged = bytes_of(trace.named(*RELAYED))
        yield [
            str(trace.blocks),
            str(trace.report.n_iter),
            f"{trace.worked_on(trace.blocks) - 1:.2f}",
            f"{exchanged / trace.report.n_iter / 1e6:.3g}",
            f"{slowest_to_mean(trace):.2f} × the mean",
            f"{trace.work:.3g}",
        ]


def on_many_cores(papg: Traces, newton: Sequence[Trace], seconds_per_task: Mapping[Layout, float]) -> Rows:
    """`newton` has the small trace and the large one."""
    parts = ["Side by side", "Serial tasks", "Driver", "Scheduler", "Network", "Seconds in all"]
    counts = ", ".join(str(trace.report.n_iter) for trace in papg)
    yield [f"Projected for {papg.large.features} features, from {counts} iterations", "Blocks", "Iterations", *parts]
    for layout, seconds in seconds_per_task.items():
        methods = {
            f"P-APG at {1e3 * seconds:.1f} ms a task": projected(papg, layout, seconds),
            "ALCC-Newton": projected_for_newton(newton[0], newton[1], layout),
        }
        for method, projection in methods.items():
            figures = (f"{figure:,.0f}" for figure in (*projection, projection.seconds))
            yield [f"{layout.points:,} points on {layout.cores:,} cores, by {method}", *figures]
