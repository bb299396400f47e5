"""The memory and disk that ALCC-Newton needs for a working set of so many entries."""

from dcvx._dataflow.room import Needs, Room, Size, beyond

_ENTRIES_PER_POINT = 28  # at the working set's largest; from 17 to 35 on the data measured
_COUNTED_SHARE = 0.65  # of the entries, in the Hessian


def projected_needs(size: Size, room: Room, on_disk: bool) -> Needs:
    entries = (2 if size.n == 1 and size.is_plain else _ENTRIES_PER_POINT) * size.points
    needs = needs_in_one_task(size, entries, room)
    if on_disk and room.is_remote and beyond(needs, room):
        # The rounds before the working set outgrows a worker still run in one task.
        while entries > size.points and beyond(needs, room):
            entries = int(0.9 * entries)
            needs = needs_in_one_task(size, entries, room)
        needs = Needs._make(map(max, needs, needs_in_shards(size, _ENTRIES_PER_POINT * size.points, room)))
    return needs._replace(disk=needs.disk * on_disk)


def needs_in_shards(size: Size, entries: int, room: Room) -> Needs:
    """The bytes for each entry and point are counted from the arrays, and checked against measured peaks."""
    common = size.points * (130 + 7 * size.row)  # the problem, the fit and their search tree
    shards = entries * (42 + _COUNTED_SHARE * (12 + size.row)) / room.workers
    driver = size.points * (350 + 20 * size.row)
    return Needs(common + shards / room.threads, common + shards, driver, entries * 13 * 4)


def needs_in_one_task(size: Size, entries: int, room: Room) -> Needs:
    _, worker, driver, disk = needs_in_shards(size, entries, room._replace(workers=1))
    task = worker + entries * 33  # the lists before and after
    if room.is_remote:  # they also travel, through the driver and the scheduler
        return Needs(task, task + entries * 40, driver + entries * 170, disk)
    return Needs(task, task, driver + entries * 26, disk)
