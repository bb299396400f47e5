"""What a task of P-APG costs the scheduler and the driver on a large cluster, measured with tiny blocks.

The scheduler sees real workers with their full numbers of threads. But they all live in one process on this machine,
where they take turns on one thread.
"""

import asyncio
import logging
import multiprocessing
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from typing import Any

import dask
import distributed

import dcvx
from benchmarks.cases import make_case
from benchmarks.projection import CORES_PER_HOST, Layout

_LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_LITTLE_WATCHING = {"distributed.admin.tick.interval": "1s", "distributed.worker.profile.enabled": False}
_POINTS_PER_BLOCK = 20
_FIRST, _LAST = 2, 8  # The iterations between these are timed.


def seconds_per_task(layout: Layout) -> float:
    """Measure it in CPU seconds of this process, with Dask's usual settings, and with its idling."""
    X, y, _ = make_case(f"bowl:{_POINTS_PER_BLOCK * layout.blocks}x2")
    with (
        distributed.LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **_LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
        warnings.catch_warnings(action="ignore"),
    ):
        host = multiprocessing.get_context("spawn").Process(
            target=_host, args=(cluster.scheduler_address, layout.hosts), daemon=True
        )
        host.start()
        readings = {}

        def read(event: dcvx.Progress) -> None:
            readings[event.iteration] = time.process_time(), cluster.scheduler.n_tasks

        try:
            client.wait_for_workers(layout.hosts, timeout=120)
            dcvx.ConvexRegressor(method="papg", block_size=_POINTS_PER_BLOCK, max_iter=_LAST, callback=read).fit(X, y)
        finally:
            host.kill()
    seconds, tasks = (last - first for first, last in zip(readings[_FIRST], readings[_LAST], strict=True))
    return float(seconds / tasks)


def _host(scheduler: str, workers: int) -> None:
    async def serve() -> None:
        async with AsyncExitStack() as stack:
            for _ in range(workers):
                await stack.enter_async_context(
                    distributed.Worker(scheduler, nthreads=CORES_PER_HOST, executor=pool, memory_limit=0, **_LOOPBACK)
                )
            await asyncio.Event().wait()

    logging.disable(logging.WARNING)
    with dask.config.set(_LITTLE_WATCHING), ThreadPoolExecutor(1) as pool:
        asyncio.run(serve())
