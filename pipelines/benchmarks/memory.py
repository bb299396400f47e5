"""Fits on two small workers, with the memory and disk that they took beside dcvx's projection."""

import tempfile
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import dcvx
from benchmarks.cases import make_case
from benchmarks.isolation import peak_gigabytes
from dcvx._dataflow.resources import WORKER_LIBRARIES
from dcvx._dataflow.runners import current_runner
from dcvx._fitting.plan import can_route, plan_fit
from dcvx._problem.options import Columns


class Peaks(NamedTuple):
    """In megabytes."""

    worker: float
    driver: float  # with the scheduler, and beyond what it held before the fit
    disk: float


class Confined(NamedTuple):
    seconds: float
    report: dcvx.Report
    workers_lost: int
    measured: Peaks
    projected: Peaks


def confined_fit(name: str, options: dict[str, Any], memory: str) -> Confined:
    X, y, own = make_case(name)
    with (
        tempfile.TemporaryDirectory() as store,
        dcvx.local_cluster(2, threads_per_worker=1, memory_limit=memory) as client,
    ):
        workers, model = set(client.nthreads()), dcvx.ConvexRegressor(**own | options, store=store)
        with warnings.catch_warnings(action="ignore"):
            dcvx.ConvexRegressor(method=model.method, block_size=50, tol=0.05, max_iter=20).fit(X[:100], y[:100])
        with current_runner() as runner:
            checked = model._options(Columns(X.shape[1], None))
            given = len(X), X.shape[1], checked, checked.block_size, runner.resources()
            footprint = plan_fit(*given, has_store=True, is_routed=can_route(checked)).footprint
        sizes, done = [0], threading.Event()

        def watch_disk() -> None:
            while not done.wait(0.5):
                with suppress(OSError):  # a generation was removed under it
                    sizes.append(sum(file.stat().st_size for file in Path(store).rglob("*")))

        threading.Thread(target=watch_disk, daemon=True).start()
        before, start = _resident(), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            model.fit(X, y)
        seconds = time.perf_counter() - start
        done.set()
        worker = 1e3 * max(client.run(peak_gigabytes).values())
        measured = Peaks(worker, 1e3 * peak_gigabytes() - before, max(sizes) / 1e6)
        projected = Peaks((footprint.worker + WORKER_LIBRARIES) / 1e6, footprint.driver / 1e6, footprint.disk / 1e6)
        return Confined(seconds, model.report_, len(workers - set(client.nthreads())), measured, projected)


def long_run(method: str, iterations: int) -> dict[int, tuple[float, float]]:
    """Megabytes of the scheduler's process and of the larger worker, at every quarter of the iterations."""
    X, y, _ = make_case("near-ties:400x2")
    readings, done = dict[int, tuple[float, float]](), 0

    def read(_: dcvx.Progress) -> None:
        nonlocal done
        done += 1
        if done % (iterations // 4) == 0 and done <= iterations:
            readings[done] = (_resident(), max(client.run(_resident).values()))

    with dcvx.local_cluster(2, threads_per_worker=1) as client, warnings.catch_warnings(action="ignore"):
        while done < iterations:  # a method that needs fewer fits again
            model = dcvx.ConvexRegressor(method=method, block_size=200, tol=1e-9, callback=read)
            model.set_params(max_iter=iterations - done).fit(X, y)
    return readings


def _resident() -> float:
    return float(psutil.Process().memory_info().rss / 1e6)
