"""A curve in each feature."""

import numpy as np

from dcvx._ensemble.members.curves import Curves
from dcvx._ensemble.members.member import Fold
from dcvx._kernels.jit import Floats


class Additive(Curves):
    def directions(self, fold: Fold) -> Floats:
        return np.eye(fold.data.n)
