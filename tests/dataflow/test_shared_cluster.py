"""A cluster that other people use too, and whose workers may lack something that the driver has."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from copy import deepcopy
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import distributed
import numba
import pandas as pd
import pytest
import zarr
from dask.utils import key_split

from dcvx import ClusterError, ConvexRegressor, StoreError
from dcvx._common.events import Observers, count_bytes
from dcvx._dataflow import workers
from dcvx._dataflow.graph import Graph, in_threads
from dcvx._dataflow.runners import current_runner
from tests.processes import Cluster, wait_until
from tests.reference import assert_certified, bowl

pytestmark = pytest.mark.slow
X, Y = bowl(48, 3)
OPTIONS = {"gamma": 0.1, "block_size": 12, "method": "papg", "tol": 1e-2}
LACKS = {
    "import sys; sys.modules['dcvx'] = None": "cannot import dcvx",
    "import dcvx; dcvx.__version__ = '0.0.1'": "has dcvx 0.0.1, and this process has",
    "import sys; sys.modules['zarr'] = None": "lacks zarr",
}
KEEP = "import sys, dcvx, zarr; sys.kept = dcvx, zarr, dcvx.__version__"
MEND = """
import sys
if hasattr(sys, "kept"):
    sys.modules["dcvx"], sys.modules["zarr"], sys.kept[0].__version__ = sys.kept
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        cluster = Cluster(stack, tmp_path_factory.mktemp("cluster"))
        cluster.grow_to(2)
        yield cluster


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_BETWEEN_LOOKS", 0.05)
    workers._warn_once.cache_clear()
    everywhere = cluster.client.run, cluster.client.run_on_scheduler
    for run in everywhere:
        run(exec, KEEP, {})
    yield cluster.client
    for run in everywhere:
        run(exec, MEND, {})


def places_of_tasks(fit):
    """The workers that ran the tasks of each name."""
    with distributed.get_task_stream() as stream:
        fit()
    places = {}
    for task in stream.data:
        places.setdefault(key_split(task["key"]), set()).add(task["worker"])
    return places


def fit(X=X, y=Y, **options):
    return ConvexRegressor(**OPTIONS | options).fit(X, y)


def run_task(function):
    with current_runner() as runner:
        graph = Graph()
        return runner.run(graph, [graph.add("task", function)])[0]


@pytest.mark.parametrize("damage", LACKS)
def test_a_worker_that_lacks_something_is_named_and_keeps_its_data(client, damage, caplog):
    bad, good = client.nthreads()
    theirs = client.scatter("other people's data", workers=[bad], hash=False)
    client.run(exec, damage, {}, workers=[bad])
    places = places_of_tasks(lambda: fit(da.from_array(X, (12, 3))))
    assert set.union(*places.values()) == {good}
    assert caplog.text.count(f"leaves out the worker {bad}, which {LACKS[damage]}") == 1

    client.run(exec, damage, {})
    with pytest.raises(ClusterError, match=f"None of the 2 worker.* {LACKS[damage]}"):
        fit()
    client.run_on_scheduler(exec, damage, {})
    with pytest.raises(ClusterError, match=f"The scheduler tcp.* {LACKS[damage]}"):
        fit()
    assert (theirs.result(), len(client.nthreads())) == ("other people's data", 2)


def test_an_annotation_around_the_fit_confines_it(client):
    async def give_licence(dask_worker):
        await dask_worker.set_resources(licence=1)

    chosen = max(client.nthreads())
    client.run(give_licence, workers=[chosen])
    for annotation in ({"workers": chosen}, {"resources": {"licence": 1}}):
        with dask.annotate(**annotation):
            assert set.union(*places_of_tasks(lambda: fit(da.from_array(X, (12, 3)))).values()) == {chosen}
    for annotation in ({"workers": "127.0.0.1"}, {"workers": "absent", "allow_other_workers": True}):
        with dask.annotate(**annotation):
            assert len(places_of_tasks(fit)["alcc-block"]) == 2


def test_an_annotation_on_an_array_holds_for_its_tasks(client):
    for chosen in client.nthreads():
        with dask.annotate(workers=[chosen]):
            rows = da.from_array(X, (6, 3)).map_blocks(lambda chunk: chunk, name=f"private-{hash(chosen) % 999}")
        places = places_of_tasks(partial(fit, rows + 0))
        assert (places["private"], len(places["alcc-block"])) == ({chosen}, 2)


def test_fits_in_threads_leave_the_scheduler_and_the_configuration_as_they_were(client):
    def scheduler(dask_scheduler):
        return sorted(dask_scheduler.plugins), sorted(map(id, dask_scheduler.extensions["amm"].policies))

    before, interval = (client.run_on_scheduler(scheduler), deepcopy(dask.config.config)), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            assert len(list(pool.map(lambda _: fit(), range(3)))) == 3
    finally:
        sys.setswitchinterval(interval)
    assert (client.run_on_scheduler(scheduler), dask.config.config) == before


def test_a_store_error_keeps_its_type_and_its_cause_is_told(client, tmp_path):
    def read():
        try:
            zarr.open_array(tmp_path, mode="r")
        except ValueError as error:
            raise StoreError("It is damaged.") from error

    with pytest.raises(StoreError, match=r"(?s)It is damaged.*ArrayNotFoundError"):
        run_task(read)


def test_a_worker_that_misses_a_file_of_another_librarys_reader_is_named(client, tmp_path):
    pd.DataFrame(X).to_csv(tmp_path / "rows.csv", index=False)
    frame, chosen = dd.read_csv(tmp_path / "rows.csv"), min(client.nthreads())
    (tmp_path / "rows.csv").unlink()
    with dask.annotate(workers=chosen), pytest.raises(FileNotFoundError, match=f"on the worker {chosen}"):
        fit(frame)


def test_compiling_and_bytes_on_a_worker_reach_the_observers(client, tmp_path):
    said, observers = [], Observers()
    observers.announcers.append(lambda *words: (said.append(words), (tmp_path / "heard").touch()))

    def work(heard=tmp_path / "heard"):
        numba.njit(lambda: 1)()
        in_threads(lambda size: count_bytes(read=size, written=1), [10, 20], threads=2)
        while not heard.exists():
            time.sleep(0.01)
        return distributed.get_worker().address

    with observers.as_current():
        address = run_task(work)
    assert said[0] == ("compiling", f"the numerical kernels on {address}, which happens once after installing there")
    assert (observers.bytes_read, observers.bytes_written) == (30, 2)


@pytest.mark.usefixtures("client")
def test_a_forked_child_fits_on_its_own_threads():
    def fit_twice():
        assert_certified(fit(), X, Y)
        frame = dd.from_pandas(pd.DataFrame({"x": X[:, 0], "kind": list("ab") * 24}), npartitions=2)
        assert ConvexRegressor(linear_features=["kind"]).fit(frame, Y).report_.status == "optimal"

    child = multiprocessing.get_context("fork").Process(target=fit_twice)
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0


def test_late_workers_are_checked_and_only_our_stranded_tasks_are_moved(cluster, client, tmp_path, caplog):
    (preload := tmp_path / "without_dcvx.py").write_text(next(iter(LACKS)))
    first, second = client.nthreads()
    theirs = client.submit(int, workers=[first], pure=False, resources={"absent": 1})
    with current_runner() as runner, pytest.MonkeyPatch.context() as patch:
        graph = Graph()
        held = runner.hold(graph, [graph.add("task", os.getpid, place=first)])
        (pid,) = runner.fetch(held)
        patch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(preload)]))
        cluster.grow_to(3)
        patch.delenv("DASK_DISTRIBUTED__WORKER__PRELOAD")
        runner.check_late_workers(lambda: "It cannot see the store.")
        wait_until(lambda: "cannot import dcvx" in caplog.text)
        cluster.grow_to(4)
        wait_until(lambda: "It cannot see the store." in caplog.text)
        next(worker for worker in cluster.workers if worker.pid == pid).kill()
        wait_until(lambda: first not in client.nthreads())
        assert runner.fetch(held) == [client.run(os.getpid)[second]]
    assert len(client.nthreads()) == 3
    key = theirs.key
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.tasks[key].worker_restrictions) == {first}
