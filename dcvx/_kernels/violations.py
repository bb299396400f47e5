"""The paper's infeasibility: for each plane, the sum of its squared violations over all points."""

from dcvx._kernels.jit import Floats, kernel
from dcvx._kernels.lanes import FAN, fill_fan, larger, load_fan, total

_LEAVES_IN_CACHE = 32


@kernel
def add_squared_violations(leaves: Floats, slopes: Floats, intercepts: Floats, out: Floats) -> None:
    """Add Σ_i (intercept + slope·x_i − y_i)₊² for each plane to `out` (P,).

    `leaves` are those of a `Tree` of the points, `slopes` is (P, width) and `intercepts` is (P,).
    """
    n = leaves.shape[1] - 1
    for first in range(0, len(leaves), _LEAVES_IN_CACHE):
        for p in range(len(out)):
            squares = fill_fan(0.0)
            for leaf in range(first, min(first + _LEAVES_IN_CACHE, len(leaves))):
                at = leaf * (n + 1) * FAN
                violation = intercepts[p] - load_fan(leaves, at + n * FAN)
                for f in range(n):
                    violation = violation + slopes[p, f] * load_fan(leaves, at + f * FAN)
                violation = larger(violation, 0.0)
                squares = squares + violation * violation
            out[p] += total(squares)
