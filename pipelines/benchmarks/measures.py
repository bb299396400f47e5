"""Single measurements. Each warms up first, so that neither imports nor compilation are timed."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import dcvx
from benchmarks.cases import make_case
from benchmarks.isolation import peak_gigabytes
from dcvx._kernels.search import worst_points
from dcvx._kernels.tree import build_tree

DATA = Path(__file__).resolve().parents[2] / "data"


class Fitted(NamedTuple):
    seconds: float
    report: dcvx.Report
    gigabytes: float


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def matrix_product_rate() -> float:
    """In GFLOP/s of float64."""
    square = np.ones((2000, 2000))
    return 2 * 2000**3 / min(timed(lambda: square @ square)[0] for _ in range(5)) / 1e9


def peer(solve: Callable[..., float], name: str) -> tuple[float, float]:
    """Seconds and objective."""
    X, y, options = make_case(name)
    X, y = (X - X.mean(0)) / X.std(0), (y - y.mean()) / y.std()
    solve(X[:40], y[:40], **options)
    return timed(lambda: solve(X, y, **options))


def fit(
    name: str, options: dict[str, Any], threads: int | None = None, workers: int | None = None, stored: bool = False
) -> Fitted:
    X, y, own = make_case(name)
    model = dcvx.ConvexRegressor(**own | options)
    cluster = dcvx.local_cluster(workers, threads_per_worker=1) if workers else nullcontext()
    with dask.config.set(num_workers=threads), cluster, tempfile.TemporaryDirectory() as store:
        model.set_params(store=store if stored else None)
        dcvx.ConvexRegressor(**own, method=model.method, block_size=50, tol=0.05).fit(X[:100], y[:100])
        seconds, _ = timed(lambda: model.fit(X, y))
    return Fitted(seconds, model.report_, peak_gigabytes())


def predict(name: str, rows: int) -> tuple[float, float]:
    """Seconds, and the largest difference from the maximum over all planes on a sample of the rows."""
    X, y, options = make_case(name)
    model = dcvx.ConvexRegressor(**options).fit(X, y)
    new = make_case(f"{name.split(':')[0]}:{rows}x{X.shape[1]}", seed=1).X
    seconds, predictions = timed(lambda: model.predict(new))
    intercepts = model.fitted_ - (model.slopes_ * X).sum(1)
    plain = [(intercepts + model.slopes_ @ row).max() for row in new[:2000]]
    return seconds, float(np.abs(predictions[:2000] - plain).max())


def dense_kernel(size: int, n: int) -> tuple[float, float]:
    """Billions of operations a second on one thread: of a sweep that can prune nothing, and of a matrix product."""
    x = np.random.default_rng(0).normal(size=(size, n))
    values, slopes = np.square(x).sum(1), 2 * x
    tree = build_tree(x, values, slopes, n)  # in random order, so that every branch's box holds nearly all the points
    seconds = min(
        timed(lambda: worst_points(tree, slopes, values, x, np.arange(size), n + 1, 1e-9))[0] for _ in range(4)
    )
    with threadpool_limits(1):
        return 2 * (n + 1) * size**2 / seconds / 1e9, matrix_product_rate()


def start_up() -> dict[str, float]:
    """Wall seconds of whole commands, beginning with no compiled kernels."""
    small = ["fit", str(DATA / "electricity_firms.csv"), "--target", "Energy", "--features", "OPEX,CAPEX"]
    with tempfile.TemporaryDirectory() as cache:

        def seconds(words: list[str]) -> float:
            command, environment = [sys.executable, "-m", "dcvx", *words], os.environ | {"NUMBA_CACHE_DIR": cache}
            return timed(lambda: subprocess.run(command, env=environment, capture_output=True, check=True))[0]

        return {
            "First small `dcvx fit`, compiling": seconds(small),
            "Small `dcvx fit`": seconds(small),
            "`dcvx --help`": seconds(["--help"]),
        }
