"""The methods that a user can name."""

from dcvx._solvers.alcc import Alcc
from dcvx._solvers.alcc_newton import AlccNewton
from dcvx._solvers.base import Solver
from dcvx._solvers.ipm import Ipm
from dcvx._solvers.papg import DualAscent, Papg
from dcvx._solvers.subgradient import Subgradient

METHODS: dict[str, type[Solver]] = {
    "alcc-newton": AlccNewton,
    "papg": Papg,
    "dual-ascent": DualAscent,
    "alcc": Alcc,
    "ipm": Ipm,
    "subgradient": Subgradient,
}
AUTOMATIC_METHOD = "alcc-newton"
