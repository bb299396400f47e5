"""The tasks of a user's Dask collections, from which the pieces of the rows come."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dask.task_spec import DataNode, GraphNode, List, TaskRef

from dcvx._dataflow.graph import Graph, Runner

_DISK_BARRIER, _NETWORK_BARRIER = "barrier-", "shuffle-barrier-"  # Dask's names for the middle of a shuffle


class Upstream:
    """The pieces are read a few at a time, so what many of them need, such as a shuffle, is done once and held."""

    def __init__(self, tasks: Mapping[Any, GraphNode], persisted: Mapping[Any, TaskRef] | None = None) -> None:
        self.tasks = tasks
        self._persisted = persisted or {}  # a cluster keeps their data only while somebody holds these futures
        self._held: dict[Any, Any] | None = None

    def whole(self) -> dict[Any, Any]:
        """The graph, for a collection that may be computed later and elsewhere."""
        return {**self.tasks, **self._persisted}

    def graph_for(self, pieces: Iterable[Sequence[Any]]) -> Graph:
        """A graph with all that the arguments of these pieces need."""
        graph, held = Graph(), self._held or {}
        for key in self.ancestors(_keys_in(pieces), held):
            if key not in held:
                graph.tasks[key] = self.tasks[key]  # type: ignore[assignment]
            elif not isinstance(held[key], TaskRef):  # else the cluster has it under this key
                graph.tasks[key] = DataNode(key, held[key])  # type: ignore[assignment]
        return graph

    def hold_shared(self, pieces: Sequence[Sequence[Any]], runner: Runner) -> None:
        if self._held is None:
            wanted = [TaskRef(key) for key in self._worth_holding(pieces)]
            held = runner.hold(self.graph_for([wanted]), wanted) if wanted else []
            self._held = {task.key: result for task, result in zip(wanted, held, strict=True)}

    def ancestors(self, keys: Iterable[Any], ends: Mapping[Any, Any] | None = None) -> set[Any]:
        """These tasks and those that they need, but nothing behind the `ends`."""
        found, waiting = set(), list(keys)
        while waiting:
            if (key := waiting.pop()) not in found and key in self.tasks:
                found.add(key)
                waiting += () if ends and key in ends else self.tasks[key].dependencies
        return found

    def _worth_holding(self, pieces: Sequence[Sequence[Any]]) -> set[Any]:
        """The last of the shared tasks. For a shuffle through files, or a column's mean, they are tiny."""
        if len(pieces) < 2:
            return set()
        needed = self.ancestors(_keys_in(pieces))
        barriers = {key for key in needed if name_of(key).startswith((_DISK_BARRIER, _NETWORK_BARRIER))}
        # A cluster's shuffle cannot be left half done, so its partitions are held, and workers spill them to disk.
        network = {key for key in barriers if name_of(key).startswith(_NETWORK_BARRIER)}
        shuffled = {key for key in needed if not network.isdisjoint(self.tasks[key].dependencies)}
        shared = self.ancestors(barriers | shuffled)
        shared |= self.ancestors(_keys_in(pieces[:1])) & self.ancestors(_keys_in(pieces[-1:]))
        used = _keys_in(pieces).union(*(self.tasks[key].dependencies for key in needed - shared))
        return {key for key in shared & used if not isinstance(self.tasks[key], DataNode)}


def name_of(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _keys_in(pieces: Iterable[Sequence[Any]]) -> set[Any]:
    return set(List(*(argument for piece in pieces for argument in piece)).dependencies)
