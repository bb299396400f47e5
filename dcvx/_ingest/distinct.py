"""The census of all the rows, in as many passes as the workers' memory makes necessary."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Footprint, free_memory, memory_shortfall
from dcvx._ingest.census import Census, Wanted, take_census
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._problem.points import Points

_COPIES = 6  # of the points that it keeps, which a task has while it merges more into them
_DRIVER_COPIES = 3


def distinct_points(
    rows: Rows, width: int, keep: int, check: Callable[[int], None], too_many: float, runner: Runner, announce: Announce
) -> tuple[Census, list[int]]:
    """The census with up to `keep` points, and the pieces' lengths.

    Each pass takes as many points as a task has room for, and the next goes on from the last one's highest hash.
    `check` is told how many points there are at least, and may refuse them. It must refuse `too_many`.
    """
    point_bytes = 8 * (width + 5)
    budget = max(min(rows.memory_budget(runner), free_memory(0)) / (_COPIES + 2), BATCH_BYTES / 2)
    step = min(keep, max(1, int(budget / point_bytes)))

    def one_pass(wanted: Wanted, check: Callable[[int], None]) -> tuple[Census, list[int]]:
        census, lengths, size = Census.empty(width), list[int](), wanted.keep * point_bytes

        def work() -> partial[Census]:
            left = wanted._replace(ceiling=census.ceiling(wanted.keep), row_ceiling=census.row_sample.ceiling)
            return partial(take_census, width, left)

        for wave in rows.each("merge-ties", work, runner, size, (_COPIES - 1) * size):
            census, lengths = Census.joined([census, *wave], wanted.keep), lengths + [part.rows for part in wave]
            check(census.least_points(wanted.keep))
            if rows.is_lazy:
                announce("reading rows" if wanted.floor is None else "reading rows again", f"{census.rows:,} so far")
        return census, lengths

    def check_all(count: int) -> None:
        check(count)
        _check_driver_holds(min(count, keep), width, point_bytes, runner)

    census, lengths = one_pass(Wanted(step, too_many=too_many), check_all)
    found = [census.points]
    while found[-1].size == step and (left := keep - sum(points.size for points in found)):
        step = min(step, left)
        found.append(one_pass(Wanted(step, floor=int(found[-1].hashes[-1])), lambda _: None)[0].points)
    if len(found) > 1:
        census = census._replace(points=Points._make(map(np.concatenate, zip(*found, strict=True))))
        check(census.points.size)
    return census, lengths


def _check_driver_holds(count: int, width: int, point_bytes: int, runner: Runner) -> None:
    if shortfall := memory_shortfall(Footprint(0, 0, _DRIVER_COPIES * count * point_bytes, 0), runner.resources()):
        raise ValueError(
            f"Gathering {count:,} distinct points of {width:,} columns needs {shortfall}. "
            "Use fewer columns, or fewer points through max_points."
        )
