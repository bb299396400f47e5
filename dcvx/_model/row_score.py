"""How a fit to the cells of `max_points` does on the rows that they stand for."""

from typing import NamedTuple

import numpy as np

from dcvx._common.errors import Hint
from dcvx._model.interface import Observed

_COARSE = 0.03  # of R², lost between the cells


class RowScore(NamedTuple):
    error: float  # the weighted mean of the squared residuals
    variance: float  # of y
    noise: float  # the variance of y within cells that their features do not explain
    sampled: int | None = None  # about how many rows were drawn for it, unless all count

    @property
    def r_squared(self) -> float:
        return 1 - self.error / self.variance if self.variance > 0 else 1.0


def coarse_cells(score: RowScore, cells: Observed) -> Hint | None:
    """Noise and the misfit at the cells would stay with finer ones. The rest of the error arises between them."""
    lost = score.error - score.noise - np.average(cells.residual**2, weights=cells.weight)
    if score.variance <= 0 or lost <= _COARSE * score.variance:
        return None
    count, n = cells.X.shape
    return Hint(
        f"The cells are too coarse: with {count:,} of them in {n} feature(s), R-squared on the rows is "
        f"{score.r_squared:.2f}, and finer ones could reach about {score.r_squared + lost / score.variance:.2f}.",
        "Raise max_points, or leave out features, or move those that act linearly to linear_features.",
        "Raise --max-points, or leave out features, or move those that act linearly to --linear.",
    )
