"""Letting a new worker take the tasks that were placed on lost ones. This runs in the scheduler.

Dask moves such a task only if another worker is running at that moment. Otherwise it waits for its own worker for ever.
"""

from typing import Any

from distributed import SchedulerPlugin


class FreeStrandedTasks(SchedulerPlugin):
    name, idempotent = "dcvx-free-stranded-tasks", True

    async def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if finish == "no-worker" and (task := self._scheduler.tasks[key]).loose_restrictions:
            task.worker_restrictions = None
