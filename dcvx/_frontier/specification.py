"""Which frontier is asked for, how errors act on it, and the firms that it cannot take.

The model is link(y) = link(f(x)) + z·λ + error. The link is the logarithm for multiplicative errors, and does nothing
for additive ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import RowError
from dcvx._kernels.jit import Flags, Floats
from dcvx._problem.options import Columns, Options
from dcvx._problem.points import Sample
from dcvx._problem.scaling import mean_and_spread


class ErrorTerm(NamedTuple):
    """Noise, inefficiency and the contextual variables act on the function f by adding to it, or by scaling it."""

    is_linear: bool  # If they add to it, least squares is a convex program.
    floor: float  # Both y and f have to be above this.
    unit: str  # This is the unit of a residual, once the target's name is filled in.

    def link(self, y: Floats) -> Floats:
        return y if self.is_linear else np.log(y)

    def moved(self, y: Floats, offset: Floats) -> Floats:
        """Return the value whose link is higher by `offset`."""
        return y + offset if self.is_linear else y * np.exp(offset)


ERROR_TERMS = {"multiplicative": ErrorTerm(False, 0.0, "ln {}"), "additive": ErrorTerm(True, -np.inf, "{}")}
SHAPES = {"production": "concave", "cost": "convex"}
ENVELOPE = "envelope"
RETURNS = ("variable", "constant")
_KEPT_DIGITS = 2.0**40  # Scaled inputs keep 40 bits, so that rounding does not part firms that lie on one ray.


@dataclass(frozen=True)
class Specification:
    """These are the checked parameters of `StochasticFrontier`."""

    kind: str
    error: str
    returns: str
    decomposition: str
    options: Options  # Each least-squares step has these.

    @property
    def choices(self) -> dict[str, str]:
        return {"kind": self.kind, "error": self.error, "returns": self.returns, "decomposition": self.decomposition}

    @property
    def error_term(self) -> ErrorTerm:
        return ERROR_TERMS[self.error]

    @property
    def is_envelope(self) -> bool:
        """Tell whether there is no noise, so that the frontier lies on the best firms."""
        return self.decomposition == ENVELOPE

    @property
    def side(self) -> int:
        """The sign of inefficiency is 1 where firms lie above the frontier, and −1 where they lie below."""
        return 1 if self.kind == "cost" else -1

    @property
    def ignores_size(self) -> bool:
        """Tell whether a firm's residual stays the same when its features and its target are scaled together."""
        return self.returns == "constant" and not self.error_term.is_linear

    def context_centre(self, firms: Sample) -> Floats:
        """Return the z at which f is fitted: the mean under logarithms, where a constant only scales f, and else 0."""
        context = firms.X[firms.weight > 0, len(self.options.monotonic_cst) :]
        if self.error_term.is_linear:
            return np.zeros(context.shape[1])
        return np.array([mean_and_spread(column, firms.weight[firms.weight > 0])[0] for column in context.T])

    def for_least_squares(self, firms: Sample) -> Sample:
        """Return the firms with link(y) as the target. If size is ignored they get one size, which is much faster."""
        inputs, context = np.hsplit(firms.X, [len(self.options.monotonic_cst)])
        y, context = firms.y, context - self.context_centre(firms)
        if self.ignores_size:
            means = np.average(inputs, axis=0, weights=firms.weight)
            size = np.where(firms.weight > 0, inputs[:, means > 0] @ (1 / means[means > 0]), 1.0)
            mantissa, exponent = np.frexp(inputs / size[:, None])
            inputs, y = np.ldexp(np.round(mantissa * _KEPT_DIGITS) / _KEPT_DIGITS, exponent), y / size
        return firms._replace(X=np.hstack([inputs, context]), y=self.error_term.link(y))

    def check(self, firms: Sample, columns: Columns) -> None:
        """Refuse the firms for which the model has no meaning."""
        inputs, counted = firms.X[:, : len(columns.convex)], firms.weight > 0
        name = "y" if columns.target is None else f"The target {columns.target!r}"
        _refuse(
            firms.y <= self.error_term.floor,
            f"{name} is zero or negative",
            "Multiplicative errors need its logarithm. Leave such rows out, or use additive errors.",
        )
        if self.is_envelope:
            _refuse(firms.y < 0, f"{name} is negative", "An envelope scores a firm by a ratio. Leave such rows out.")
        if self.returns == "constant":
            _refuse(
                counted & ~inputs.any(axis=1),
                "Every feature of the frontier is zero",
                "Constant returns to scale force the frontier to zero there. Leave such rows out, or use variable "
                "returns.",
            )
            _refuse(
                counted & (inputs < 0).any(axis=1) & (self.is_envelope or not self.error_term.is_linear),
                "A feature of the frontier is negative",
                "Under constant returns to scale, with multiplicative errors or an envelope, they are quantities, zero "
                "or more. Leave such rows out, or use variable returns.",
            )


def _refuse(is_bad: Flags, fault: str, remedy: str) -> None:
    if len(rows := np.flatnonzero(is_bad)):
        others = f" and in {len(rows) - 1:,} more" if len(rows) > 1 else ""
        raise RowError(fault, int(rows[0]), f"{others}. {remedy}")
