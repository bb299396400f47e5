"""One curve of one weighted sum of the features."""

from dcvx._ensemble.data import Data
from dcvx._ensemble.members.curves import Curves
from dcvx._ensemble.members.member import Fold
from dcvx._kernels.jit import Floats


class Index(Curves):
    def suits(self, data: Data) -> bool:
        return data.n > 1

    def directions(self, fold: Fold) -> Floats:
        return fold.earlier["line"].coef[None, : fold.data.n]
