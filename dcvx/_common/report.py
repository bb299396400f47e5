"""What a finished fit has proved."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Report:
    """What was proved about a fit, in the user's units. The optimum lies between the two bounds."""

    __module__ = "dcvx"  # pickles name it by its public path

    status: str
    """It is "optimal" if `gap <= tol` was proved; otherwise "max_iter", "max_time", "stalled" or "paper_rule"."""
    objective: float
    """The objective of the returned fit, which is feasible."""
    lower_bound: float
    """The dual value of the multipliers."""
    gap: float
    """(objective − lower_bound) / objective"""
    n_iter: int
    method: str
    gamma: float
    """The γ for which the bounds hold. With `gamma=0`, the last one on the way to zero."""
    seconds: float
    """Time spent iterating, over all runs on the same store."""
    n_rows: int
    n_points: int
    """Distinct points with positive weight, or cells."""
    reduced: bool
    """Whether `max_points` put cells in the place of the rows. The bounds are then for the fit to the cells."""
    block_size: int
