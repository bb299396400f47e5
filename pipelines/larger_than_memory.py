"""Fit and predict more data than the workers can hold, exactly or by cells.

    python pipelines/larger_than_memory.py --folder scratch                    # an exact fit to a million points
    python pipelines/larger_than_memory.py --folder scratch --rows 200000000 --max-points 10000   # 8 GB of disk

It simulates noisy rows of a known convex function of three features into zarr, fits them on two small workers, and
predicts every row. The exact fit keeps its points in a store, so that no process holds them, and the same command
resumes it. At the end, the fit is compared with the true function, and so is a fit to a random subsample. The exit
status is 1 unless both are certified and the fit to all rows comes closer.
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

CHUNK_ROWS = 100_000
SUBSAMPLE_ROWS = 10_000
NOISE = 0.3
SUBSAMPLE_GAMMAS = (1e-3, 1e-2, 3e-2)  # the subsample gets the best of these, judged by the truth


def truth(X: Any) -> Any:
    return (X**2).sum(axis=1)


def write(array: da.Array, path: Path) -> da.Array:
    chunks = tuple(int(size) for size in array.chunksize)
    stored = zarr.create_array(path, shape=array.shape, chunks=chunks, dtype=float, compressors=None, overwrite=True)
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
    parser.add_argument(
        "--folder", type=Path, required=True, help="a new one, for the data, the fit and its predictions"
    )
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--max-points", type=int, help="fit so many cells, and not the rows themselves")
    parser.add_argument("--memory", default="600MB", help="for each of the two workers")
    arguments = parser.parse_args()
    folder, points = arguments.folder.resolve(), arguments.max_points or arguments.rows
    if folder.exists() and any(folder.iterdir()) and not (folder / "fit.zarr").exists():
        parser.error(f"{folder} has other files. Choose a new folder.")

    with dcvx.local_cluster(2, threads_per_worker=1, memory_limit=arguments.memory) as client:
        print(f"Dashboard: {client.dashboard_link}", file=sys.stderr)
        workers = set(client.nthreads())
        with timed(f"Simulating {arguments.rows:,} rows, {arguments.rows * 32 / 1e9:.1f} GB"):
            X, y = simulate(arguments.rows, folder)
        with timed("Fitting"):
            model = dcvx.ConvexRegressor(max_points=points, store=folder / "fit.zarr", verbose=True).fit(X, y)
        print(model.report_)
        with timed("Predicting every row"):
            prediction = write(model.predict(X), folder / "prediction.zarr")
        print(f"Error at those rows: {da.sqrt(((prediction - truth(X)) ** 2).mean()).compute():.4f}")

        # The rows are independent, so the first ones are a random subsample.
        count = min(points, SUBSAMPLE_ROWS)
        few = X[:count].compute(), y[:count].compute()
        rivals = [dcvx.ConvexRegressor(gamma=gamma).fit(*few) for gamma in SUBSAMPLE_GAMMAS]
        print(f"Peak GB: worker {max(client.run(peak_gigabytes).values()):.2f}, driver {peak_gigabytes():.2f}")
        print(f"Workers lost: {len(workers - set(client.nthreads()))}")

    fresh = np.random.default_rng(1).uniform(-1, 1, (100_000, 3))
    ours, *theirs = (np.sqrt(np.mean((fit.predict(fresh) - truth(fresh)) ** 2)) for fit in (model, *rivals))
    print(f"Error at fresh points: {ours:.4f} from {points:,} points, {min(theirs):.4f} from {count:,} random rows")
    return 0 if ours < min(theirs) and all(fit.report_.status == "optimal" for fit in (model, *rivals)) else 1


if __name__ == "__main__":  # the workers import this file again
    sys.exit(main())
