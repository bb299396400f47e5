"""A record of one fit on two worker processes with a store: every task's time and bytes.

Times are CPU seconds, so they leave out waiting, for a disk as well as for another program. Dask also watches and
profiles itself at a steady rate, with or without work, which on two cores would outweigh its scheduling. So that is
turned down, and the rate that remains is measured before the fit and kept apart.
"""

import tempfile
import time
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.distributed import Client, WorkerPlugin

import dcvx
from benchmarks.cases import make_case
from dcvx._dataflow.graph import Graph, split_evenly, unchanged
from dcvx._dataflow.remote import cluster_runner
from dcvx._solvers.papg import block_solve
from dcvx._solvers.papg.papg import PapgSnapshot
from dcvx._store.root import Root
from dcvx._store.store import Store

INDEXES = ("index-planes", "index-points")  # every worker builds its own, at the same time
_FEW = (
    "read-observations",
    "share-values",
    "regroup-columns",
    "summarise-blocks",
    "reduce-blocks",
    "collect-planes",
    "collect-fit",
)
SERIAL_TASKS = (*INDEXES, *_FEW)  # more cores do not shorten them
SEARCHES = ("sweep-block-pairs", "certify-block-pairs", "repair-slopes")
# Those whose results come from the driver or go to it, through the scheduler.
RELAYED = ("share-values", "reduce-blocks", "collect-planes", "collect-fit", *SEARCHES)
_IDLE_SECONDS = 4.0
_RELAYED_NUMBERS, _ROUND_TRIPS = 500_000, 30
LITTLE_WATCHING = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "2s",
    "distributed.worker.profile.enabled": False,
}


class Task(NamedTuple):
    name: str
    graph: str
    number: int
    seconds: float
    nbytes: int  # of its result
    inputs: tuple[Any, ...]
    sweeping: float = 0.0  # the seconds in a block's search for violators, which its threads share out


class Trace(NamedTuple):
    report: dcvx.Report
    points: int
    features: int
    members: list[np.ndarray]  # of each block of P-APG, at the end
    block_seconds: np.ndarray  # by iteration and block, and by the clock
    wall: float
    driver: float
    driver_outside: float  # the part of that up to the first iteration's end, and after the last
    scheduler: float  # with the client's messages to it, which run on the same thread
    idling: float  # of those two, beside their seconds
    relaying: float  # the scheduler's seconds for each byte that it passes on, measured apart
    tasks: list[Task]
    moved: dict[str, int]  # the bytes that went from one worker to the other, by the task that made them

    def named(self, *names: str) -> list[Task]:
        return [task for task in self.tasks if task.name in names]

    def slowest_of_each_graph(self, *names: str) -> float:
        """The seconds of those tasks, for each name."""
        return sum(max(task.seconds for task in tasks) for name in names for tasks in by_graph(self.named(name)))

    def worked_on(self, groups: int) -> float:
        """How many of so many groups of consecutive blocks work on a point, on average."""
        runs = split_evenly(self.blocks, groups)
        return sum(len(np.unique(np.concatenate(self.members[run.start : run.stop]))) for run in runs) / self.points

    @property
    def blocks(self) -> int:
        return len(self.members)

    @property
    def work(self) -> float:
        return self.driver + self.scheduler + seconds_of(self.tasks)

    @property
    def serial(self) -> float:
        return self.driver + self.scheduler + seconds_of(self.named(*_FEW)) + self.slowest_of_each_graph(*INDEXES)

    @property
    def critical_path(self) -> float:
        """The time with a core for every block and a network that costs nothing. The graphs run one after another."""
        # A task may have solved several blocks, so it counts as the slowest block of its iteration.
        slowest: dict[Any, float] = {}
        for solves, seconds in zip(by_graph(self.named("alcc-block")), self.block_seconds, strict=True):
            slowest |= {solve[:3]: seconds_of(solves) * seconds.max() / seconds.sum() for solve in solves}
        tasks = [task._replace(seconds=slowest.get(task[:3], task.seconds)) for task in self.tasks]
        return self.driver + self.scheduler + sum(map(longest_chain, by_graph(tasks)))


def bytes_of(tasks: list[Task]) -> int:
    return sum(task.nbytes for task in tasks)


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
        self._sweeping, violators = 0.0, vars(block_solve)["violators"]

        def timed(*given: Any) -> Any:
            began, found = time.thread_time(), violators(*given)
            self._sweeping += time.thread_time() - began
            return found

        vars(block_solve)["violators"] = timed

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish == "executing":
            self._began[key], self._sweeping = time.process_time(), 0.0
        elif (start, finish) == ("executing", "memory"):
            state, seconds = self._states[key], time.process_time() - self._began.pop(key)
            inputs = tuple(one.key for one in state.dependencies)
            self.tasks.append(Task._make([*key, seconds, state.nbytes, inputs, self._sweeping]))
        elif (start, finish) == ("flight", "memory"):
            self.moved[key[0]] += self._states[key].nbytes


def traced_fit(name: str, blocks: int | None, rows: int | None = None) -> Trace:
    """Of the case, or of its first `rows`. It is fitted by P-APG in so many `blocks`, or else by ALCC-Newton."""
    X, y, own = make_case(name)
    X, y, block_seconds, readings = X[:rows], y[:rows], list[Any](), list[float]()

    def note(event: dcvx.Progress) -> None:
        block_seconds.append(event.block_seconds)
        readings.append(time.thread_time())

    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(LITTLE_WATCHING),
        dcvx.local_cluster(2, threads_per_worker=1) as client,
        warnings.catch_warnings(action="ignore"),
    ):
        own = own | {"method": "papg" if blocks else "alcc-newton"}
        model = dcvx.ConvexRegressor(**own, block_size=25, tol=0.01, store=f"{folder}/warm-up")
        model.fit(X[:200], y[:200])
        model = dcvx.ConvexRegressor(
            **own, block_size=-(-len(X) // blocks) if blocks else "auto", store=f"{folder}/fit"
        )
        relaying = _seconds_per_relayed_byte(client)
        client.register_plugin(Recorder())
        idle, before = _idle_rates(client), _clocks(client)
        began = time.thread_time()
        model.set_params(callback=note).fit(X, y)
        outside = readings[0] - began + time.thread_time() - readings[-1]
        spent = _clocks(client) - before
        tasks, moved = list[Task](), defaultdict[str, int](int)
        for its_tasks, its_moved in client.run(_recorded).values():
            tasks += map(Task._make, its_tasks)
            for task, nbytes in its_moved.items():
                moved[task] += nbytes
        points, members = _points_and_members(f"{folder}/fit")
    wall, idling = float(spent[0]), spent[0] * idle[1:]
    driver, scheduler = map(float, spent[1:] - idling)
    seconds = np.array(block_seconds), wall, driver, outside, scheduler, float(idling.sum()), relaying
    return Trace(model.report_, points, X.shape[1], members, *seconds, tasks, moved)


def _clocks(client: Client) -> np.ndarray:
    """The time of day, and the CPU seconds of the driver and the scheduler, which share this process."""
    scheduler = client.run_on_scheduler(_thread_time)
    return np.array([time.perf_counter(), time.process_time() - scheduler, scheduler])


def _idle_rates(client: Client) -> np.ndarray:
    time.sleep(1.0)  # the last fit's tasks are being forgotten
    before = _clocks(client)
    time.sleep(_IDLE_SECONDS)
    spent = _clocks(client) - before
    return np.asarray(spent / spent[0])


def _seconds_per_relayed_byte(client: Client) -> float:
    """From a vector that goes to a worker and comes back, beyond what an empty one costs."""
    seconds = []
    with cluster_runner(client) as runner:
        for vector in (np.ones(0), np.ones(_RELAYED_NUMBERS)):
            before = _clocks(client)
            for _ in range(_ROUND_TRIPS):
                graph = Graph()
                runner.run(graph, [graph.add("round-trip", unchanged, vector)])
            seconds.append((_clocks(client) - before)[2])
    return float(seconds[1] - seconds[0]) / (2 * _ROUND_TRIPS * vector.nbytes)


def _thread_time() -> float:
    return time.thread_time()


def _recorded(dask_worker: Any) -> tuple[list[tuple[Any, ...]], dict[str, int]]:
    recorder = dask_worker.plugins[Recorder.name]
    return [tuple(task) for task in recorder.tasks], dict(recorder.moved)


def _points_and_members(store: str) -> tuple[int, list[np.ndarray]]:
    checkpoint = Store(Root.open(store)).last_checkpoint()
    assert checkpoint
    points = len(checkpoint.bounds.fit.values)
    if not isinstance(checkpoint.solver, PapgSnapshot):
        return points, []
    written = checkpoint.solver.current.columns.written()
    return points, [written.read_column(receipt).members for receipt in written.receipts]
