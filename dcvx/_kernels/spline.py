"""Passes over points on a line, in rising order, that are cut into pieces at some of them: the knots."""

from dcvx._kernels.jit import Floats, Ints, kernel

DIAGONAL, OFF_DIAGONAL, RIGHT_SIDE = range(3)  # A symmetric tridiagonal system is kept in these rows.


@kernel
def add_normal_equations(x: Floats, target: Floats, weight: Floats, knots: Ints, system: Floats) -> None:
    """Add to `system` (3, K) the normal equations of a linear spline's weighted least squares, in its K knots' values.

    `x`, `target` and `weight` are (N,), and `knots` (K,) are positions in them.
    """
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
        system[DIAGONAL, p] += left_left
        system[DIAGONAL, p + 1] += right_right
        system[OFF_DIAGONAL, p] += left_right
        system[RIGHT_SIDE, p] += left_target
        system[RIGHT_SIDE, p + 1] += right_target


@kernel
def cut_into_layers(profile: Floats, left: Ints, right: Ints, thickness: Floats, stack: Ints) -> None:
    """Write `profile` (N − 1,), a height for each gap between points, as a sum of the widest rectangles.

    Rectangle k runs from point left[k] to point right[k], is thickness[k] high, and has its top at profile[k].
    These three are (N − 1,), and `stack` (N,) is working memory.
    """
    count = 0
    for gap in range(len(profile) + 1):
        height = profile[gap] if gap < len(profile) else 0.0
        while count and profile[stack[count - 1]] >= height:
            count -= 1
            k = stack[count]
            left[k], right[k] = stack[count - 1] + 1 if count else 0, gap
            thickness[k] = profile[k] - max(height, profile[stack[count - 1]] if count else 0.0)
        stack[count] = gap
        count += 1
