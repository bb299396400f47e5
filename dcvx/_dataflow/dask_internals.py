"""Keeping each worker's copy of the observations. This runs in the scheduler.

Dask drops all but one copy of a result whenever no task is waiting for it, as between two of our graphs.

Letting a new worker take the tasks that were placed on lost ones. This runs in the scheduler.

Dask moves such a task only if another worker is running at that moment. Otherwise it waits for its own worker for ever.
"""

from typing import Any

from distributed import SchedulerPlugin
from distributed.active_memory_manager import ReduceReplicas, SuggestionGenerator


class _ReduceOtherReplicas(ReduceReplicas):
    def __init__(self) -> None:
        self.spared: set[str] = set()

    def run(self) -> SuggestionGenerator:
        for suggestion in super().run():
            if suggestion.ts.prefix.name not in self.spared:
                yield suggestion


def keep_replicas(name: str, dask_scheduler: Any) -> None:
    """Of the results of tasks with this name. Those of other tasks are dropped as before."""
    manager = dask_scheduler.extensions["amm"]
    for policy in list(manager.policies):
        if type(policy) is ReduceReplicas:
            manager.policies.remove(policy)
            manager.add_policy(_ReduceOtherReplicas())
    for policy in manager.policies:
        if isinstance(policy, _ReduceOtherReplicas):
            policy.spared.add(name)


class FreeStrandedTasks(SchedulerPlugin):
    name, idempotent = "dcvx-free-stranded-tasks", True

    async def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if finish == "no-worker" and (task := self._scheduler.tasks[key]).loose_restrictions:
            task.worker_restrictions = None
