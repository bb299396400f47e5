"""Pictures of a fitted model, drawn with matplotlib on the `ax` that you give, or on a new one.

They show the training rows with any linear term taken off, or a sample of 5,000, so they stay quick at any size.
"""

from dcvx.plot._certified import convergence, cv_curve
from dcvx.plot._frontier import efficiencies, frontier, residual_distribution
from dcvx.plot._function import fit, residuals, slices

__all__ = ["convergence", "cv_curve", "efficiencies", "fit", "frontier", "residual_distribution", "residuals", "slices"]
