"""Measure dcvx, alone and beside other solvers. Run it with nothing else running.

    pip install ".[benchmark]"
    python pipelines/benchmark.py --out results               # every section
    python pipelines/benchmark.py peers kernel --out results
    python pipelines/benchmark.py scale --cases my.csv:price:size,age "bowl:50000x3 gamma=0" --out results

It writes results.md, and times.png for the peers. The exit status is 1 if a fit was not certified or the
solvers' objectives disagree.
"""

import argparse
import os
import platform
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks import (
    accuracy,
    ensemble,
    frontiers,
    measures,
    memory,
    models,
    papg,
    projection,
    reading,
    rehearsal,
    trace,
)
from benchmarks.cases import make_case
from benchmarks.isolation import UnfinishedError, isolated
from benchmarks.peers import SOLVERS, cvxpy_on_a_line, dcvx_objective, piqp_cutting_planes
from benchmarks.plot import plot_times
from benchmarks.projection import Layout, Traces
from benchmarks.tables import Rows, write_tables

AGREEMENT = 2e-4  # dcvx proves 1e-4, and the peers stop slightly infeasible
PEER_SIZES = [100, 200, 500, 1000, 2000, 5000, 20_000, 100_000]
DIAMONDS = f"{measures.DATA / 'diamonds.csv'}:price:carat,depth,table"
ENSEMBLES = ["bowl:1000x5", "facets:1000x5", "bowl:50000x5", "facets:50000x5"]
SCALE = [
    *("bowl:2000x4", "paper-quadratic:1600x80", "bowl:20000x2", "bowl:20000x4", "bowl:20000x10"),
    *("flat:10000x3", "dome:10000x3", "facets:10000x4", "near-ties:10000x3", "skewed:10000x3"),
    *("heavy-tailed:10000x3", DIAMONDS),
    *("bowl:100000x4", "bowl:100000x10", "bowl:1000000x1", "bowl:1000000x4"),
]
OTHER_OPTIONS = [
    *("bowl:2000x4 tol=1e-8", "bowl:10000x4 monotonic_cst=1", "bowl:20000x4 gamma=0", "bowl:1000000x1 loss='quantile'"),
    f"{measures.DATA / 'diamonds.csv'}:carat:x,y,z monotonic_cst=1",
]
ONE_FEATURE = [
    "loss='quantile'",
    "loss='quantile' gamma=0",
    "loss='expectile' tau=0.9",
    "value_bounds=(-0.6, 1.2)",
    "gamma=0",
]
CONFINED: list[tuple[str, dict[str, Any]]] = [
    ("bowl:20000x4", {"method": "dual-ascent", "max_iter": 4}),
    ("bowl:200000x4", {"method": "alcc-newton"}),
    ("bowl:200000x4", {"method": "papg"}),
]


class Benchmark:
    """Each section yields a table, header first."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.faults = arguments, list[str]()
        self._traces = cache(self._trace)

    def peers(self) -> Rows:
        times: dict[str, dict[int, float]] = {
            label: {} for label, (package, _) in SOLVERS.items() if find_spec(package)
        }
        yield ["Points", *times, "Objectives differ by"]
        stopped: set[str] = set()
        for size in self.arguments.sizes:
            cells, objectives = dict.fromkeys(times, ""), []
            for label in [label for label in times if label not in stopped]:
                try:
                    seconds, objective = self._peer(SOLVERS[label][1], f"bowl:{size}x4")
                    times[label][size], cells[label] = seconds, f"{seconds:.3g}"
                    objectives.append(objective)
                except UnfinishedError as reason:
                    cells[label] = str(reason)
                    stopped.add(label)
            spread = max(objectives) / min(objectives) - 1 if len(objectives) > 1 else None
            if "dcvx" in stopped or (spread or 0) > AGREEMENT:
                self.faults.append(f"with {size} points, dcvx failed or the objectives disagree: {objectives}")
            yield [f"{size:,}", *cells.values(), "" if spread is None else f"{spread:.0e}"]
        plot_times(times, "Convex regression on four features", self.arguments.out / "times.png")

    def one_feature(self) -> Rows:
        names = [f"bowl:{self.arguments.line_points}x1 {options}" for options in ONE_FEATURE]
        return self._beside("cvxpy with Clarabel", cvxpy_on_a_line, names)

    def gamma_zero(self) -> Rows:
        names = [f"bowl:{size}x4 gamma=0" for size in self.arguments.gamma_zero_sizes]
        return self._beside("PIQP with cutting planes", piqp_cutting_planes, names)

    def scale(self) -> Rows:
        return self._fits(self.arguments.cases)

    def options(self) -> Rows:
        return self._fits(OTHER_OPTIONS)

    def models(self) -> Rows:
        yield ["Seconds, and against the plain fit", *(_label(name, {}) for name in self.arguments.model_cases)]
        cases = [isolated(self.arguments.limit, models.model_times, name) for name in self.arguments.model_cases]
        for model in cases[0]:
            self.faults += [f"{model}: {case[model][1]}" for case in cases if case[model][1] != "optimal"]
            yield [model, *(f"{case[model][0]:.3g} ({case[model][0] / case['plain'][0]:.1f})" for case in cases)]

    def cv(self) -> Rows:
        yield ["Case", "A fold's path, in cold fits", "Chosen γ", "Its error on fresh points", "The grid's best"]
        for name in ("bowl:5000x4", "bowl:5000x10"):
            cost, gamma, error, best = isolated(self.arguments.limit, models.cross_validation, name)
            yield [_label(name, {}), f"{cost:.1f}", f"{gamma:g}", f"{error:.4f}", f"{best:.4f}"]

    def frontiers(self) -> Rows:
        yield ["Multiplicative frontier", "Firms", "Seconds", "Reference seconds", "Steps", "σ_u", "σ_v"]
        for name in frontiers.CASES:
            seconds, model = isolated(self.arguments.limit, frontiers.timed_frontier, name, self.arguments.firms)
            if model.report_.status != "stationary":
                self.faults.append(f"the frontier {name}: {model.report_.status}")
            found = str(model.n_iter_), f"{model.sigma_u_:.3f}", f"{model.sigma_v_:.3f}"
            yield [f"`{name}`", f"{model.report_.n_rows:,}", *_seconds(seconds), *found]

    def papg(self) -> Rows:
        yield ["Case", "Blocks", "Seconds", "Reference seconds", "Iterations", "Proved gap", "Against ALCC-Newton"]
        for name in [*self.arguments.papg_cases, *papg.tables_in(self.arguments.tables)]:
            blocks, options = papg.in_blocks(name)
            (seconds, report, _), newton = self._fit(name, options), self._fit(name, {"method": "alcc-newton"})
            found = str(report.n_iter), f"{report.gap:.1e}", f"{seconds / newton.seconds:.1f}"
            yield [_label(name, {}), str(blocks), *_seconds(seconds), *found]

    def accuracy(self) -> Rows:
        return accuracy.accuracy_table(self.arguments.real, self.arguments.rows, self.arguments.seeds)

    def ensemble(self) -> Rows:
        yield ["`ConvexEnsemble` on", "Seconds", "Reference seconds", "A million predictions", "In reference seconds"]
        for name in self.arguments.ensemble_cases:
            fit, predictions = isolated(self.arguments.limit, ensemble.fit_and_predict, name)
            yield [_label(name, {}), *_seconds(fit), *_seconds(predictions)]

    def streamed(self) -> Rows:
        yield ["Ensemble on two workers of 750 MB", "Seconds", "Reference seconds", "Error", "Worker MB"]
        fit = isolated(self.arguments.limit, ensemble.streamed_bowl, self.arguments.lazy_rows, "750MB")
        if fit.workers_lost:
            self.faults.append("the streamed ensemble: a worker was killed")
        found = f"{fit.error:.4f}", f"{fit.worker_megabytes:.0f}"
        yield [f"`bowl:{self.arguments.lazy_rows}x10`", *_seconds(fit.seconds), *found]

    def parallel(self) -> Rows:
        places = {"two threads": (2, None), "one thread": (1, None), "two worker processes": (None, 2)}
        return self._places("bowl:100000x10", {}, places)

    def papg_parallel(self) -> Rows:
        name, places = self.arguments.split, {"two threads": (2, None), "two processes with a store": (None, 2, True)}
        return self._places(name, papg.in_blocks(name)[1], places)

    def memory(self) -> Rows:
        peaks = [f"{name} MB (projected)" for name in ("Worker", "Driver", "Disk")]
        yield ["On two workers of 750 MB", "Seconds", "Iterations", "Status", *peaks]
        for name, options in CONFINED:
            fit = isolated(self.arguments.limit, memory.confined_fit, name, options, "750MB")
            if fit.workers_lost:
                self.faults.append(f"{name}: a worker was killed")
            peaks = [f"{peak:,.0f} ({bound:,.0f})" for peak, bound in zip(fit.measured, fit.projected, strict=True)]
            yield [_label(name, options), f"{fit.seconds:.3g}", str(fit.report.n_iter), fit.report.status, *peaks]

    def endurance(self) -> Rows:
        yield ["Scheduler and worker MB after", "250 iterations", "500", "750", "1,000"]
        for method in ("papg", "alcc-newton"):
            readings = isolated(self.arguments.limit, memory.long_run, method, 1000)
            yield [f"`{method}`", *(f"{scheduler:.0f}, {worker:.0f}" for scheduler, worker in readings.values())]

    def traces(self) -> Rows:
        yield from trace.table([one for name in self.arguments.traced for one in self._traces(name)])

    def projection(self) -> Rows:
        wide, narrow = map(self._traces, self.arguments.traced)
        cases = {Layout(10**6, 4): wide, Layout(10**6, 31): wide, Layout(10**8, 31): narrow}
        rehearsed = {layout: isolated(self.arguments.limit, rehearsal.seconds_per_task, layout) for layout in cases}
        yield from projection.table(cases, rehearsed)

    def kernel(self) -> Rows:
        yield ["Dense sweep at n=10, GFLOP/s", "Matrix product, GFLOP/s", "Share"]
        sweep, product = isolated(self.arguments.limit, measures.dense_kernel, 16_384, 10)
        yield [f"{sweep:.1f}", f"{product:.1f}", f"{sweep / product:.0%}"]

    def predict(self) -> Rows:
        yield ["A million new rows from", "Seconds", "Reference seconds", "Largest error"]
        seconds, error = isolated(self.arguments.limit, measures.predict, "bowl:100000x4", 1_000_000)
        yield ["`bowl:100000x4`", *_seconds(seconds), f"{error:.0e}"]

    def reading(self) -> Rows:
        return reading.table(self.arguments.megabytes, self.arguments.limit)

    def startup(self) -> Rows:
        yield ["Command", "Seconds"]
        yield from ([command, f"{seconds:.2g}"] for command, seconds in measures.start_up().items())

    def _peer(self, solve: Callable[..., float], name: str) -> tuple[float, float]:
        seconds, objective = isolated(self.arguments.peer_limit, measures.peer, solve, name)
        return seconds, objective

    def _beside(self, label: str, peer: Callable[..., float], names: list[str]) -> Rows:
        yield ["Case", "dcvx", "In reference seconds", label, "Share of its time", "Objectives differ by"]
        for name in names:
            seconds, objective = self._peer(dcvx_objective, name)
            ours = [_label(name, {}), *_seconds(seconds)]
            try:
                peer_seconds, peer_objective = self._peer(peer, name)
            except UnfinishedError as reason:
                yield [*ours, str(reason), "", ""]
                continue
            if (spread := abs(objective / peer_objective - 1)) > AGREEMENT:
                self.faults.append(f"{name}: the objectives disagree: {objective} and {peer_objective}")
            yield [*ours, f"{peer_seconds:.3g}", f"{seconds / peer_seconds:.2f}", f"{spread:.0e}"]

    def _fits(self, names: list[str]) -> Rows:
        yield ["Case", "Seconds", "Reference seconds", "Iterations", "Proved gap", "Peak GB"]
        for name in names:
            label = _label(name, {})
            try:
                seconds, report, gigabytes = self._fit(name, {})
                yield [label, *_seconds(seconds), str(report.n_iter), f"{report.gap:.1e}", f"{gigabytes:.1f}"]
            except UnfinishedError as reason:
                self.faults.append(f"{label}: {reason}")
                yield [label, str(reason), "", "", "", ""]

    def _places(self, name: str, options: dict[str, Any], places: dict[str, Any]) -> Rows:
        yield [f"{_label(name, options)} on", "Seconds", "Against two threads"]
        # In turns, and the better of two: other load on the machine drifts over these minutes.
        turns = [[self._fit(name, options, *place).seconds for place in places.values()] for _ in range(2)]
        best = [min(seconds) for seconds in zip(*turns, strict=True)]
        for place, seconds in zip(places, best, strict=True):
            yield [place, f"{seconds:.3g}", f"{seconds / best[0]:.2f}"]

    def _trace(self, name: str) -> Traces:
        """Trace a quarter of a case in a quarter of the blocks and in all of them, and then the whole case."""
        rows, blocks = len(make_case(name).y), self.arguments.blocks
        sizes = (rows // 4, blocks // 4), (rows // 4, blocks), (rows, blocks)
        return Traces._make(isolated(self.arguments.limit, trace.traced_fit, name, *size) for size in sizes)

    def _fit(self, name: str, *settings: Any) -> measures.Fitted:
        fitted: measures.Fitted = isolated(self.arguments.limit, measures.fit, name, *settings)
        if fitted.report.status != "optimal":
            self.faults.append(f"{name}: {fitted.report.status}")
        return fitted


def _seconds(seconds: float) -> list[str]:
    """As measured, and on a machine whose matrix product runs at 100 GFLOP/s. This one's rate drifts during a run."""
    return [f"{seconds:.3g}", f"{seconds * measures.matrix_product_rate() / 100:.3g}"]


def _label(name: str, options: dict[str, Any]) -> str:
    return "`" + " ".join([Path(name).name, *(f"{key}={value}" for key, value in options.items())]) + "`"


SECTIONS = (
    "peers",
    "one-feature",
    "gamma-zero",
    "scale",
    "options",
    "models",
    "cv",
    "frontiers",
    "accuracy",
    "ensemble",
    "streamed",
    "parallel",
    "memory",
    "endurance",
    "papg",
    "papg-parallel",
    "traces",
    "projection",
    "kernel",
    "predict",
    "reading",
    "startup",
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the results")
    parser.add_argument("--cases", nargs="+", default=SCALE, help="for scale: FAMILY:NxD or FILE.csv:TARGET:A,B")
    parser.add_argument("--model-cases", nargs="+", default=["bowl:10000x4", "facets:10000x4"], help="for models")
    parser.add_argument("--sizes", nargs="+", type=int, default=PEER_SIZES, help="for peers: numbers of points")
    parser.add_argument("--line-points", type=int, default=20_000, help="for one-feature: the number of points")
    parser.add_argument("--gamma-zero-sizes", nargs="+", type=int, default=[500, 1000, 2000], help="for gamma-zero")
    parser.add_argument("--firms", type=int, default=10_000, help="for frontiers: the number of simulated firms")
    parser.add_argument("--papg-cases", nargs="+", default=papg.CASES, help="for papg")
    parser.add_argument("--tables", type=Path, help="for papg: a folder with UCI's ccpp.csv and gas_turbine.csv")
    parser.add_argument("--split", default="bowl:100000x4", help="the case for papg-parallel")
    parser.add_argument("--traced", nargs=2, default=["bowl:100000x10", "bowl:200000x4"], help="for the projection")
    parser.add_argument("--blocks", type=int, default=16, help="of those cases; it must be 8 or more")
    parser.add_argument("--real", nargs="*", default=[DIAMONDS], help="for accuracy: FILE.csv:TARGET:A,B[:concave]")
    parser.add_argument("--rows", type=int, default=1000, help="for accuracy: the number of training rows")
    parser.add_argument("--seeds", type=int, default=3, help="for accuracy: the number of draws of each case")
    parser.add_argument("--ensemble-cases", nargs="+", default=ENSEMBLES, help="for ensemble")
    parser.add_argument("--lazy-rows", type=int, default=20_000_000, help="for streamed")
    parser.add_argument("--peer-limit", type=float, default=100, help="seconds for each solver among the peers")
    parser.add_argument("--megabytes", type=float, default=150, help="for reading: the smaller file's size")
    parser.add_argument("--limit", type=float, default=1800, help="seconds for any other measurement")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)!r}")
    arguments.out.mkdir(parents=True, exist_ok=True)

    benchmark = Benchmark(arguments)
    measures.fit("bowl:100x2", {})  # compiles, so that no time limit has to allow for it
    rate = measures.matrix_product_rate()
    machine = f"{os.cpu_count()} {platform.machine()} cores; float64 matrix product at {rate:.0f} GFLOP/s."
    tables = [(section, getattr(benchmark, section.replace("-", "_"))()) for section in arguments.sections or SECTIONS]
    write_tables(arguments.out / "results.md", machine, tables)
    for fault in benchmark.faults:
        print(f"Fault: {fault}", file=sys.stderr)
    return 1 if benchmark.faults else 0


if __name__ == "__main__":
    sys.exit(main())
