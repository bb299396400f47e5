"""The methods that a user can name."""

from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.paper.alcc import Alcc
from dcvx._solvers.paper.dense_papg import DualAscent, Papg
from dcvx._solvers.paper.ipm import Ipm
from dcvx._solvers.paper.subgradient import Subgradient
from dcvx._solvers.solver import Solver

METHODS: dict[str, type[Solver]] = {
    "alcc-newton": AlccNewton,
    "papg": Papg,
    "dual-ascent": DualAscent,
    "alcc": Alcc,
    "ipm": Ipm,
    "subgradient": Subgradient,
}
AUTOMATIC_METHOD = "alcc-newton"
