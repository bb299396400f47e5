"""Passes over sparse lists of pairs. Plane p belongs to point owner[p], and lists start[p]:start[p+1]."""

import math

from dcvx._kernels.jit import Flags, Floats, Ints, kernel
from dcvx._kernels.lanes import ROW, fill_row, load_row, store, total
from dcvx._kernels.linalg import squared_distance


@kernel
def measure_pairs(
    x: Floats,
    y: Floats,
    slopes: Floats,
    owner: Ints,
    start: Ints,
    point: Ints,
    violation: Floats,
    square: Floats,
) -> None:
    """Cη on the lists: fill in each pair's violation and squared distance."""
    width = x.shape[1]
    for p in range(len(owner)):
        j = owner[p]
        for e in range(start[p], start[p + 1]):
            i = point[e]
            rise = fill_row(0.0)
            for f in range(0, width, ROW):
                difference = load_row(x, i * width + f) - load_row(x, j * width + f)
                rise = rise + difference * load_row(slopes, p * width + f)
            violation[e], square[e] = y[j] - y[i] + total(rise), squared_distance(x, i, j)


@kernel
def add_gradient(
    x: Floats, owner: Ints, start: Ints, point: Ints, theta: Floats, grad_y: Floats, grad_xi: Floats
) -> None:
    """Cᵀθ on the lists: add the multipliers' gradient in y to `grad_y`, and that in ξ to `grad_xi`."""
    width = x.shape[1]
    for p in range(len(owner)):
        j = owner[p]
        for e in range(start[p], start[p + 1]):
            if theta[e] != 0.0:
                i = point[e]
                grad_y[j] += theta[e]
                grad_y[i] -= theta[e]
                for f in range(0, width, ROW):
                    difference = load_row(x, i * width + f) - load_row(x, j * width + f)
                    store(grad_xi, j * width + f, load_row(grad_xi, j * width + f) + theta[e] * difference)


@kernel
def merge_lists(
    owner: Ints,
    start: Ints,
    point: Ints,
    keep: Flags,
    offered: Ints,
    new_start: Ints,
    new_point: Ints,
    source: Ints,
) -> None:
    """Write the kept entries and the offered points that are new. `source` gets the old positions, or -1."""
    end = 0
    for p in range(len(owner)):
        new_start[p] = end
        for e in range(start[p], start[p + 1]):
            new_point[end], source[end] = point[e], e
            end += keep[e]
        for k in range(offered.shape[1]):
            i = offered[p, k]
            if i < 0:
                continue
            listed = i == owner[p]
            for e in range(new_start[p], end):
                listed |= new_point[e] == i
            if not listed:
                new_point[end], source[end] = i, -1
                end += 1
    new_start[len(owner)] = end


@kernel
def fill_penalties(
    x: Floats,
    n: int,
    weight: Floats,
    owner: Ints,
    start: Ints,
    point: Ints,
    lam: Floats,
    sigma: float,
    out: Floats,
) -> None:
    """Each pair's σ_ij: larger for near points, and for large multipliers, which have further to go."""
    for p in range(len(owner)):
        j = owner[p]
        for e in range(start[p], start[p + 1]):
            i = point[e]
            mass = 2.0 * weight[i] * weight[j] / (weight[i] + weight[j])
            out[e] = sigma * (0.3 * mass + 10.0 * abs(lam[e])) / math.sqrt(squared_distance(x, i, j) / (2 * n) + 1e-3)
