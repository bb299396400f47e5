"""Fit and predict far more rows than the workers can hold.

    python pipelines/larger_than_memory.py --folder scratch                    # 200 million rows: 8 GB of disk
    python pipelines/larger_than_memory.py --folder scratch --rows 5000000

It simulates noisy rows of a known convex function of three features into zarr, fits them through `max_points`,
and predicts every row. Then it compares that fit, and one to a random subsample of as many rows as it has cells,
with the true function. The exit status is 1 unless both are certified and the cells come closer.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

import dcvx
from benchmarks.isolation import peak_gigabytes

CHUNK_ROWS = 500_000
NOISE = 0.3
SUBSAMPLE_GAMMAS = (1e-3, 1e-2, 3e-2)  # the subsample gets the best of these, judged by the truth


def truth(X: Any) -> Any:
    return (X**2).sum(axis=1)


def write(array: da.Array, path: Path) -> da.Array:
    chunks = tuple(int(size) for size in array.chunksize)
    stored = zarr.create_array(path, shape=array.shape, chunks=chunks, dtype=float, compressors=None)
    array.store(stored, lock=False)
    return da.from_zarr(path)


def simulate(rows: int, folder: Path) -> tuple[da.Array, da.Array]:
    rng = da.random.default_rng(0)
    X = write(rng.uniform(-1, 1, (rows, 3), chunks=(CHUNK_ROWS, 3)), folder / "X.zarr")
    return X, write(truth(X) + rng.normal(0, NOISE, rows, chunks=CHUNK_ROWS), folder / "y.zarr")


@contextmanager
def timed(what: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    print(f"{what}: {time.perf_counter() - start:.0f} s", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, required=True, help="for X.zarr, y.zarr and prediction.zarr")
    parser.add_argument("--rows", type=int, default=200_000_000)
    parser.add_argument("--max-points", type=int, default=10_000)
    parser.add_argument("--memory", default="750MB", help="for each of the two workers")
    arguments = parser.parse_args()
    folder, cells = arguments.folder.resolve(), arguments.max_points
    for name in ("X.zarr", "y.zarr", "prediction.zarr"):
        if (folder / name).exists():
            parser.error(f"{folder / name} exists. Remove it, or choose another folder.")

    with dcvx.local_cluster(2, threads_per_worker=1, memory_limit=arguments.memory) as client:
        print(f"Dashboard: {client.dashboard_link}", file=sys.stderr)
        workers = set(client.nthreads())
        with timed(f"Simulating {arguments.rows:,} rows, {arguments.rows * 32 / 1e9:.1f} GB"):
            X, y = simulate(arguments.rows, folder)
        with timed("Fitting"):
            model = dcvx.ConvexRegressor(max_points=cells, verbose=True).fit(X, y)
        print(model.report_)
        with timed("Predicting every row"):
            prediction = write(model.predict(X), folder / "prediction.zarr")
        print(f"Error at those rows: {da.sqrt(((prediction - truth(X)) ** 2).mean()).compute():.4f}")

        # The rows are independent, so the first ones are a random subsample.
        few = X[:cells].compute(), y[:cells].compute()
        rivals = [dcvx.ConvexRegressor(gamma=gamma).fit(*few) for gamma in SUBSAMPLE_GAMMAS]
        print(f"Peak GB: worker {max(client.run(peak_gigabytes).values()):.2f}, driver {peak_gigabytes():.2f}")
        print(f"Workers lost: {len(workers - set(client.nthreads()))}")

    fresh = np.random.default_rng(1).uniform(-1, 1, (100_000, 3))
    ours, *theirs = (np.sqrt(np.mean((fit.predict(fresh) - truth(fresh)) ** 2)) for fit in (model, *rivals))
    print(f"Error at fresh points: {ours:.4f} from {cells:,} cells, {min(theirs):.4f} from {cells:,} random rows")
    return 0 if ours < min(theirs) and all(fit.report_.status == "optimal" for fit in (model, *rivals)) else 1


if __name__ == "__main__":  # the workers import this file again
    sys.exit(main())
