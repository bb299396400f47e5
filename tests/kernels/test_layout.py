import numpy as np
import pytest

from dcvx._kernels.batch import Layout
from dcvx._kernels.lanes import BATCH


@pytest.mark.parametrize("planes", [0, 1, BATCH, 1500])
def test_each_lane_holds_one_planes_list_and_gives_it_back(planes):
    rng = np.random.default_rng(planes)
    lengths = rng.choice([0, 1, 5, 20, 300], planes)
    start, by_plane = np.r_[0, np.cumsum(lengths)], rng.normal(size=(planes, 3))
    layout, by_entry = Layout(start), rng.uniform(1, 2, start[-1])
    rows, lanes = layout.in_rows(by_entry), layout.by_lane(np.arange(planes)).ravel()[:planes]
    assert sorted(lanes) == list(range(planes))
    for place, p in enumerate(lanes):
        lane = rows[layout.start[place // BATCH] : layout.start[place // BATCH + 1], place % BATCH]
        np.testing.assert_array_equal(np.trim_zeros(lane, "b"), by_entry[start[p] : start[p + 1]])
    np.testing.assert_array_equal(layout.by_entry(rows), by_entry)
    np.testing.assert_array_equal(layout.by_plane(layout.by_lane(by_plane)), by_plane)


def test_lists_of_mixed_lengths_need_little_filling():
    start = np.r_[0, np.cumsum(np.random.default_rng(0).integers(1, 40, 5000))]
    assert Layout(start).start[-1] * BATCH < 1.1 * start[-1]
