"""What a user can set inside a method: the block solver, and the entries of `method_options`."""

from dataclasses import dataclass
from typing import Self

from dcvx._problem.options import Options


@dataclass(frozen=True)
class Tuning:
    block_solver: str = "alcc-newton"
    stop: str = "certificate"  # or "paper"
    as_printed: bool = False
    b_theta: float | None = None  # B_θ, in the user's units
    inner: str = "mapg"  # or "apg"
    inner_step: float = 0.5  # in units of 1/L
    max_inner: float = 200_000  # ℓ_max soon runs into the billions
    mu: float | None = None  # μ₁, in the solvers' units like τ₁ and α₁
    tau: float | None = None
    alpha_y: float | None = None
    alpha_xi: float | None = None
    c: float = 4.0
    kappa: float = 0.01
    step: float = 4.0  # t₁, in units of 1/N

    @classmethod
    def of(cls, options: Options) -> Self:
        return cls(options.block_solver, **options.method_options)
