"""What a model knows of its data, in the user's units."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._model.model import Model


class Observed(NamedTuple):
    """Rows that the fit merged appear once, with their mean target."""

    X: Floats  # the convex features
    fitted: Floats  # by the convex function alone
    residual: Floats
    weight: Floats

    @classmethod
    def of(cls, model: Model) -> "Observed":
        problem, scaling = model.data.problem.at(model.coef), model.data.scaling
        rows = problem.row_loss
        point = rows.point if rows else np.arange(problem.size)
        target, weight = (rows.target, rows.weight) if rows else (problem.target, problem.weight)
        values = model.fit.values[point]
        return cls(
            model.data.X[point], scaling.convex_part(values, model.coef), scaling.y_scale * (target - values), weight
        )

    @property
    def target(self) -> Floats:
        """Less any linear term."""
        return self.fitted + self.residual

    def sample(self, most: int) -> "Observed":
        if len(self.weight) <= most:
            return self
        chosen: Ints = np.random.default_rng(0).choice(len(self.weight), most, replace=False)
        return Observed._make(part[chosen] for part in self)
