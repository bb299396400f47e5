"""Passes over points on a line, in rising order, that are cut into pieces at some of them: the knots."""

from dcvx._kernels.jit import Floats, Ints, kernel


@kernel
def add_normal_equations(x: Floats, target: Floats, weight: Floats, knots: Ints, sums: Floats) -> None:
    """Least squares in the values at the knots. The rows of `sums` get the diagonal, the band and the right side."""
    for p in range(len(knots) - 1):
        first, last = knots[p], knots[p + 1]
        inverse_length = 1.0 / (x[last] - x[first])
        left_left = left_right = right_right = left_target = right_target = 0.0
        for i in range(first + (p > 0), last + 1):
            right = (x[i] - x[first]) * inverse_length
            left = 1.0 - right
            left_left += weight[i] * left * left
            left_right += weight[i] * left * right
            right_right += weight[i] * right * right
            left_target += weight[i] * left * target[i]
            right_target += weight[i] * right * target[i]
        sums[0, p] += left_left
        sums[0, p + 1] += right_right
        sums[1, p] += left_right
        sums[2, p] += left_target
        sums[2, p + 1] += right_target


@kernel
def cut_into_layers(profile: Floats, left: Ints, right: Ints, thickness: Floats, open_gaps: Ints) -> None:
    """Write a profile over the gaps between points as a sum of layers, each as wide as it can be.

    Layer k runs from point left[k] to point right[k], and its top is at the height of gap k.
    """
    count = 0
    for gap in range(len(profile) + 1):
        height = profile[gap] if gap < len(profile) else 0.0
        while count and profile[open_gaps[count - 1]] >= height:
            count -= 1
            k = open_gaps[count]
            left[k], right[k] = open_gaps[count - 1] + 1 if count else 0, gap
            thickness[k] = profile[k] - max(height, profile[open_gaps[count - 1]] if count else 0.0)
        open_gaps[count] = gap
        count += 1
