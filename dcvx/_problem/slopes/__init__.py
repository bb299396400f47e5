"""The sets that the slopes can be confined to."""

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.slopes.box import Box
from dcvx._problem.slopes.ellipsoid import Ellipsoid
from dcvx._problem.slopes.slope_set import SlopeSet

__all__ = ["SlopeSet", "slope_set_of"]


def slope_set_of(low: Floats, high: Floats, shape: Floats | float = 0.0) -> SlopeSet:
    """The slopes with low ≤ ξ ≤ high and Σ shape·ξ² ≤ 1."""
    is_feature = pad_columns(np.ones(len(low))) > 0
    kind = Ellipsoid if np.any(shape) else Box if np.isfinite(high - low).any() else SlopeSet
    shape = pad_columns(np.broadcast_to(shape, len(low)))
    return kind(np.where(is_feature, pad_columns(low), -np.inf), np.where(is_feature, pad_columns(high), np.inf), shape)
