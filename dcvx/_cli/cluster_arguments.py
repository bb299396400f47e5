"""The arguments that say where the work runs, for every command that can use a cluster."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from dcvx._cli import argument_types
from dcvx._cli.console import say
from dcvx._common.errors import InputError


def add_cluster_arguments(parser: ArgumentParser) -> None:
    cluster = parser.add_argument_group("the cluster")
    place = cluster.add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=argument_types.count, metavar="N", help="start a cluster of N processes on this machine"
    )
    place.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    cluster.add_argument(
        "--memory-limit", type=argument_types.memory, metavar="SIZE", help="for each of --workers, such as 2GB"
    )


@contextmanager
def chosen_cluster(arguments: Namespace) -> Iterator[None]:
    if arguments.memory_limit and not arguments.workers:
        raise InputError("--memory-limit is for the processes that --workers starts, so give --workers too.")
    if not (arguments.workers or arguments.scheduler):
        yield
        return
    from dcvx._dataflow.cluster import connect, dask_logs_silenced, local_cluster

    with (
        dask_logs_silenced(),
        local_cluster(arguments.workers, memory_limit=arguments.memory_limit or "auto")
        if arguments.workers
        else connect(arguments.scheduler) as client,
    ):
        say(f"Dashboard: {client.dashboard_link}")
        yield
