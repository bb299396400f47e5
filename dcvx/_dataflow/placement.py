"""Where work runs: on the current client, on Dask's threads, or in place."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from types import ModuleType
from typing import Any

import dask
from dask.system import CPU_COUNT

from dcvx._dataflow.blas import one_blas_thread
from dcvx._dataflow.graph import Runner


def local_runner() -> Runner:
    remote = _remote()
    return Runner(1 if remote and remote.inside_task() else dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def current_runner(parallel: bool = True, remote: bool = True) -> Iterator[Runner]:
    """Work that is not `parallel` stays in the calling thread, and work that is not `remote` in this process."""
    cluster = _remote() if remote else None
    if not parallel:
        place = nullcontext(Runner(1))
    elif cluster and (client := cluster.current_client()):
        place = cluster.cluster_runner(client)
    else:
        place = nullcontext(local_runner())
    with one_blas_thread(), place as runner:
        yield runner


def current_client() -> Any:
    remote = _remote()
    return remote.current_client() if remote else None


def _remote() -> ModuleType | None:
    """There is no client or worker unless `distributed` was imported, and importing it is slow."""
    return import_module("dcvx._dataflow.remote") if "distributed" in sys.modules else None
