from itertools import pairwise

import pytest

from dcvx._certificate.bounds import Schedule, SparseSchedule
from dcvx._solvers.papg.papg import Papg


def looks(schedule, gap_at, tol=1e-4):
    """The iterations at which it looks until `tol` is proved, if the violation falls like 1/k³."""
    looked = []
    for iteration in range(1, 2000):
        violation = iteration**-3.0
        if aim := schedule.aim(iteration, violation, violation, tol):
            looked.append(iteration)
            schedule.record(iteration, violation, gap := gap_at(violation) + 0.2 * aim, aim)
            if gap <= tol:
                break
    return looked


@pytest.mark.parametrize("factor", [3.0, 20.0, 300.0])
def test_it_looks_less_often_and_ends_about_as_soon(factor):
    usual, sparse = (looks(kind(1000), lambda violation: factor * violation) for kind in (Schedule, SparseSchedule))
    assert len(sparse) < len(usual)
    assert sparse[-1] <= 1.1 * usual[-1]


def test_it_goes_on_looking_at_a_gap_that_stays_open_well_before_the_fit_counts_as_stalled():
    looked = looks(SparseSchedule(1000), lambda _: 0.5)
    assert looked[-1] > 1700
    assert max(later - earlier for earlier, later in pairwise(looked)) < 0.6 * Papg.patience


def test_a_larger_fit_looks_first_at_a_later_iterate_and_ends_about_as_soon():
    small, large = (looks(Schedule(points), lambda violation: 20 * violation) for points in (1000, 10**6))
    assert (small[0], large[0]) == (3, 10)
    assert large[-1] <= 1.1 * small[-1]
