"""A fitted maximum of a few planes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._model.facts import scored
from dcvx._model.sums.model import SumModel


@dataclass(frozen=True)
class MaxAffine(SumModel):
    """Its function has one maximum, of temperature zero, and besides that only the linear term."""

    @property
    def title(self) -> str:
        return f"{self.identity['shape'].capitalize()} fit of {self._count} plane(s)"

    def planes(self) -> tuple[Floats, Floats]:
        (maximum,) = self.function.maxima
        intercepts, slopes = self._user_planes(maximum.intercepts, maximum.slopes)
        order = np.argsort(self.scaling.y_scale * slopes[:, 0], kind="stable")  # with one feature, from left to right
        return intercepts[order], slopes[order]

    def facts(self) -> dict[str, str]:
        rows = f"a sample of {len(self.sample.y):,} of " * self.identity["is_sampled"]
        return {
            "Status": f"fitted in {self.seconds:.1f} s: a local search claims no optimum",
            "Planes": f"{self._count}, of at most {self.identity['n_planes']}",
            **self._facts_of_model_and_data(),
            "Quality": f"{scored(*self._score_and_error())}, on {rows}the training rows",
        }

    def as_json(self) -> dict[str, Any]:
        (intercepts, slopes), (score, error) = self.planes(), self._score_and_error()
        return {
            "status": "fitted",
            "n_rows": self.identity["n_rows"],
            "r2": score,
            "rmse": error**0.5,
            "intercepts": intercepts.tolist(),
            "slopes": slopes.tolist(),
            "seconds": self.seconds,
        }

    def explanations(self) -> dict[str, str]:
        extreme = "maximum" if self.identity["shape"] == "convex" else "minimum"
        return {
            "How it was fitted": f"The function is the {extreme} of {self._count} plane(s). They started from the "
            "slopes of a certified fit, and were moved for as long as the squared error fell. That problem is not "
            "convex, so better planes may exist."
        }

    @property
    def _count(self) -> int:
        return len(self.function.maxima[0].intercepts)

    def _score_and_error(self) -> tuple[float, float]:
        weight, y = self.sample.weight / self.scaling.weight_scale, self.sample.y - self.scaling.y_centre
        error, variance = (float(np.average(part**2, weights=weight)) for part in (self.observed().residual, y))
        return 1 - error / variance if variance > 0 else 1.0, error
