"""A record of one fit by P-APG on two worker processes with a store: every task's time and bytes.

Times are CPU seconds, so they leave out waiting, for a disk as well as for another program.
"""

import tempfile
import time
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

from dask.distributed import WorkerPlugin

import dcvx
from benchmarks.cases import make_case
from dcvx._store.root import Root
from dcvx._store.store import Store

# The tasks of which there are too few to keep many cores busy.
SERIAL_TASKS = {"read-observations", "share-values", "reduce-blocks", "index-planes", "index-points"}


class Task(NamedTuple):
    name: str
    graph: str
    number: int
    seconds: float
    nbytes: int  # of its result
    inputs: tuple[Any, ...]


class Trace(NamedTuple):
    report: dcvx.Report
    points: int
    features: int
    blocks: int
    halo: int  # of all blocks, at the end
    wall: float
    driver: float
    scheduler: float  # with the client's messages to it, which run on the same thread
    tasks: list[Task]
    moved: dict[str, int]  # the bytes that went from one worker to the other, by the task that made them

    def named(self, *names: str) -> list[Task]:
        return [task for task in self.tasks if task.name in names]

    @property
    def work(self) -> float:
        return self.driver + self.scheduler + seconds_of(self.tasks)

    @property
    def serial(self) -> float:
        return self.driver + self.scheduler + seconds_of(self.named(*SERIAL_TASKS))

    @property
    def critical_path(self) -> float:
        """The time with a core for every task and a network that costs nothing. The graphs run one after another."""
        return self.driver + self.scheduler + sum(map(longest_chain, by_graph(self.tasks)))


def seconds_of(tasks: list[Task]) -> float:
    return sum(task.seconds for task in tasks)


def by_graph(tasks: list[Task]) -> list[list[Task]]:
    graphs = defaultdict(list)
    for task in tasks:
        graphs[task.graph].append(task)
    return list(graphs.values())


def longest_chain(graph: list[Task]) -> float:
    tasks = {task[:3]: task for task in graph}

    def finish(task: Task) -> float:
        return task.seconds + max((finish(tasks[key]) for key in task.inputs if key in tasks), default=0.0)

    return max(map(finish, graph))


class Recorder(WorkerPlugin):
    """A worker with one thread spends its CPU time on the task that it is running."""

    name = "recorder"

    def setup(self, worker: Any) -> None:
        self._states, self._began = worker.state.tasks, dict[Any, float]()
        self.tasks, self.moved = list[Task](), defaultdict[str, int](int)

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish == "executing":
            self._began[key] = time.process_time()
        elif (start, finish) == ("executing", "memory"):
            state, seconds = self._states[key], time.process_time() - self._began.pop(key)
            inputs = tuple(one.key for one in state.dependencies)
            self.tasks.append(Task._make([*key, seconds, state.nbytes, inputs]))
        elif (start, finish) == ("flight", "memory"):
            self.moved[key[0]] += self._states[key].nbytes


def traced_fit(name: str, blocks: int, rows: int | None = None) -> Trace:
    """Of the case, or of its first `rows`."""
    X, y, own = make_case(name)
    X, y = X[:rows], y[:rows]
    with (
        tempfile.TemporaryDirectory() as folder,
        dcvx.local_cluster(2, threads_per_worker=1) as client,
        warnings.catch_warnings(action="ignore"),
    ):
        model = dcvx.ConvexRegressor(**own, method="papg", block_size=25, tol=0.01, store=f"{folder}/warm-up")
        model.fit(X[:200], y[:200])
        model = dcvx.ConvexRegressor(**own, method="papg", block_size=-(-len(X) // blocks), store=f"{folder}/fit")
        client.register_plugin(Recorder())

        def clocks() -> tuple[float, float, float]:
            return time.perf_counter(), time.process_time(), client.run_on_scheduler(_thread_time)

        before = clocks()
        model.fit(X, y)
        wall, process, scheduler = (after - start for after, start in zip(clocks(), before, strict=True))
        tasks, moved = list[Task](), defaultdict[str, int](int)
        for its_tasks, its_moved in client.run(_recorded).values():
            tasks += map(Task._make, its_tasks)
            for task, nbytes in its_moved.items():
                moved[task] += nbytes
        sizes = _points_blocks_and_halo(f"{folder}/fit")
    return Trace(model.report_, sizes[0], X.shape[1], *sizes[1:], wall, process - scheduler, scheduler, tasks, moved)


def _thread_time() -> float:
    return time.thread_time()


def _recorded(dask_worker: Any) -> tuple[list[tuple[Any, ...]], dict[str, int]]:
    recorder = dask_worker.plugins[Recorder.name]
    return [tuple(task) for task in recorder.tasks], dict(recorder.moved)


def _points_blocks_and_halo(store: str) -> tuple[int, int, int]:
    checkpoint = Store(Root.open(store)).last_checkpoint()
    assert checkpoint
    written, points = checkpoint.solver.current.columns, len(checkpoint.bounds.fit.values)
    members = sum(len(written.read_column(receipt).members) for receipt in written.receipts)
    return points, len(written.receipts), members - points
