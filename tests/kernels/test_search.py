import numpy as np
import pytest

from dcvx._kernels.lanes import FAN
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.order import kd_order
from dcvx._kernels.search import highest_planes, worst_points
from dcvx._kernels.tree import build_plane_tree, build_tree

CASES = [(1, 2, 0.1), (17, 1, 0.1), (300, 2, 1.0), (700, 10, 0.3), (4500, 2, 1e-3), (4500, 4, 1e-2)]


def near_convex(size, n, noise):
    """Planes close to a bowl's, so that most of the tree is pruned and the rest matters."""
    rng = np.random.default_rng(size)
    x = rng.standard_t(4, (size, n))
    x = x[kd_order(x, 256)]
    slopes = 2 * x + noise * rng.normal(size=x.shape)
    return pad_columns(x), (x**2).sum(1) + noise * rng.normal(size=size), pad_columns(slopes)


@pytest.mark.parametrize(("size", "n", "noise"), CASES)
@pytest.mark.parametrize("points_per_gradient", [1, FAN])
def test_worst_points_equal_a_pass_over_all_pairs(size, n, noise, points_per_gradient):
    x, values, slopes = near_convex(size, n, noise)
    planes, margin = np.arange(0, size, max(1, size // 600)), 1e-9
    tree = build_tree(x, values, slopes[::points_per_gradient].copy(), n)
    found = worst_points(tree, slopes[planes], values[planes], x[planes], planes, 3, margin)
    for p, j in enumerate(planes):
        violation = values[j] + (x - x[j]) @ slopes[j] - values
        violators = np.flatnonzero(violation > margin)
        ranked = violators[np.argsort(-violation[violators] / np.linalg.norm(x[violators] - x[j], axis=1))]
        assert [i for i in found.point[p] if i >= 0] == list(ranked[:3])
        assert found.deepest[p] == (violation.argmax() if len(violators) else -1)
        assert found.depth[p] == pytest.approx(max(violation.max(), margin), abs=1e-11)


@pytest.mark.parametrize(("size", "n", "noise"), CASES)
def test_highest_planes_equal_a_pass_over_all_planes(size, n, noise):
    x, values, slopes = near_convex(size, n, noise)
    new = pad_columns(3 * np.random.default_rng(1).normal(size=(500, n)))
    heights = values + new @ slopes.T - (slopes * x).sum(1)
    tree, homes = build_plane_tree(x, values, slopes, n), np.full(500, size - 1)
    np.testing.assert_array_equal(highest_planes(tree, new, np.full(500, -np.inf), homes), heights.argmax(1))
    assert (highest_planes(tree, new, heights.max(1) + 1e-9, homes) == -1).all()


@pytest.mark.parametrize("block_size", [1, 37, 256])
def test_kd_order_separates_every_two_blocks_along_some_feature(block_size):
    x = np.random.default_rng(0).integers(0, 30, (600, 3)).astype(float)
    order = kd_order(x, block_size)
    assert sorted(order) == list(range(600))
    starts = np.arange(0, 600, block_size)
    low, high = np.minimum.reduceat(x[order], starts), np.maximum.reduceat(x[order], starts)
    before = (high[:, None] <= low[None]).any(axis=2)
    assert before[np.triu_indices(len(starts), 1)].all()


@pytest.mark.parametrize("scale", [1.0, 1e4, 1e35])
def test_the_integer_screen_misses_no_violation_that_it_cannot_resolve(scale):
    rng = np.random.default_rng(0)
    x, slope = pad_columns(rng.normal(size=(600, 10))), pad_columns(scale * rng.normal(size=10))
    slopes = np.tile(slope, (600, 1))
    for low in rng.integers(600, size=20):
        values = x @ slope
        values[low] -= 1e-10 * scale
        tree = build_tree(x, values, 0 * slopes, 10)
        found = worst_points(tree, slopes, values, x, np.arange(600), 1, 1e-12 * scale)
        assert (np.delete(found.deepest, low) == low).all()


def test_a_search_finds_violators_under_every_root():
    x, values, slopes = near_convex(140_000, 2, 1e-3)
    low, planes = np.array([5, 70_000, 139_999]), np.arange(0, 140_000, 2801)
    values[low] -= 3.0 + (x[low] ** 2).sum(1) + [2e4, 3e4, 4e4]
    found = worst_points(build_tree(x, values, slopes, 2), slopes[planes], values[planes], x[planes], planes, 3, 1e-9)
    violation = (values - (slopes * x).sum(1))[planes, None] + slopes[planes] @ x.T - values
    np.testing.assert_array_equal(found.deepest, violation.argmax(1))
    assert set(found.point.ravel()) >= set(low)


@pytest.mark.parametrize("n", [1, 2, 7, 150])
def test_the_screen_allows_for_its_rounding_in_every_feature(n):
    """Each plane touches one point by a hair, and one steep feature leaves the others few digits."""
    rng = np.random.default_rng(n)
    x = pad_columns(rng.choice([-1.0, 1.0], (300, n)) * rng.uniform(0.9, 1.0, (300, n)))
    slopes = pad_columns(rng.normal(size=(300, n)) * np.r_[1e4, np.ones(n - 1)])
    values = rng.normal(size=300)
    heights = slopes @ x.T - values
    touching = 1e-7 - heights.max(1) + (slopes * x).sum(1)
    found = worst_points(build_tree(x, values, 0 * x, n), slopes, touching, x, np.arange(300), 1, 1e-9)
    np.testing.assert_array_equal(found.deepest, heights.argmax(1))
