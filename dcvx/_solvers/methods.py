"""The methods that a user can name."""

from dcvx._solvers.alcc_newton import AlccNewton
from dcvx._solvers.base import Solver
from dcvx._solvers.papg import Papg

METHODS: dict[str, type[Solver]] = {"alcc-newton": AlccNewton, "papg": Papg}
AUTOMATIC_METHOD = "alcc-newton"
BLOCK_SOLVERS = ("alcc-newton",)
