"""The time that `ConvexEnsemble` takes, in memory and on lazy rows."""

import time
from typing import NamedTuple

import dask.array as da
import numpy as np

import dcvx
from benchmarks.cases import make_case
from benchmarks.isolation import peak_gigabytes

_CHUNK_ROWS, _FEATURES = 250_000, 10


class Streamed(NamedTuple):
    seconds: float
    error: float  # in standard deviations of the true function
    worker_megabytes: float
    workers_lost: int


def fit_and_predict(name: str) -> tuple[float, float]:
    """The seconds for a fit, and for a million predictions."""
    X, y, _ = make_case(name)
    dcvx.ConvexEnsemble(cv=2).fit(X[:30], y[:30])  # loads the kernels
    new_X = X[np.random.default_rng(0).integers(len(X), size=1_000_000)]
    began = time.perf_counter()
    model = dcvx.ConvexEnsemble().fit(X, y)
    fitted = time.perf_counter()
    model.predict(new_X)
    return fitted - began, time.perf_counter() - fitted


def streamed_bowl(rows: int, memory: str) -> Streamed:
    rng, spread = da.random.default_rng(0), np.sqrt(_FEATURES * 4 / 45)
    X = rng.uniform(-1, 1, (rows, _FEATURES), chunks=(_CHUNK_ROWS, _FEATURES))
    y = (X**2).sum(axis=1) + rng.normal(0, spread / np.sqrt(3), rows, chunks=_CHUNK_ROWS)
    with dcvx.local_cluster(2, threads_per_worker=1, memory_limit=memory) as client:
        workers, began = set(client.nthreads()), time.perf_counter()
        model = dcvx.ConvexEnsemble().fit(X, y)
        seconds, peak = time.perf_counter() - began, 1e3 * max(client.run(peak_gigabytes).values())
        lost = len(workers - set(client.nthreads()))
    new_X = np.random.default_rng(1).uniform(-1, 1, (20_000, _FEATURES))
    error = np.sqrt(np.mean((model.predict(new_X) - (new_X**2).sum(axis=1)) ** 2)) / spread
    return Streamed(seconds, float(error), peak, lost)
