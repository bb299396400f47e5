"""The methods that a user can name."""

from dcvx._problem.options import Options
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.paper.alcc import Alcc
from dcvx._solvers.paper.dense_papg import DensePapg, DualAscent
from dcvx._solvers.paper.whole import Ipm, Subgradient
from dcvx._solvers.papg.papg import Papg
from dcvx._solvers.solver import Solver

METHODS: dict[str, type[Solver]] = {
    "alcc-newton": AlccNewton,
    "papg": Papg,
    "dual-ascent": DualAscent,
    "alcc": Alcc,
    "ipm": Ipm,
    "subgradient": Subgradient,
}
DEFAULT_METHOD = "alcc-newton"


def solver_for(options: Options) -> type[Solver]:
    """Return the options' solver. P-APG splits by columns, unless they ask for what only the paper's split has."""
    needs_papers_split = options.method_options.get("as_printed") or options.block_solver != DEFAULT_METHOD
    return DensePapg if options.method == "papg" and needs_papers_split else METHODS[options.method]
