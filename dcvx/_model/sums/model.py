"""What the models that are sums of convex terms share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcvx._common.errors import Hint, listing
from dcvx._kernels.jit import Floats
from dcvx._model.facts import features_in_words, rows_in_words
from dcvx._model.interface import FittedModel, Observed
from dcvx._model.misfit import Linear, wrong_shape
from dcvx._model.sums.convex_sum import ConvexSum, SumSurface
from dcvx._problem.columns import Columns
from dcvx._problem.points import Sample
from dcvx._problem.scaling import Scaling


@dataclass(frozen=True)
class SumModel(FittedModel):
    identity: dict[str, Any]
    scaling: Scaling
    function: ConvexSum
    sample: Sample  # the distinct training rows in the user's units, or a uniform sample of them
    seconds: float

    @cached_property
    def columns(self) -> Columns:
        return replace(Columns.from_facts(self.identity), target=self.identity["target_name"])

    @cached_property
    def surface(self) -> SumSurface:
        return SumSurface(self.scaling, self.function)

    @property
    def n_dropped(self) -> int:
        return int(self.identity["n_dropped"])

    def coefficients(self) -> dict[str, float]:
        coef = self.scaling.user_coef(self.function.coef[self.function.n :])
        return dict(zip(self.columns.term_labels, coef.tolist(), strict=True))

    def observed(self) -> Observed:
        return self._observed

    def hints(self) -> list[Hint]:
        observed = self.observed()
        hint = np.ptp(observed.target) > 0 and wrong_shape(Linear(observed), self.identity["shape"])
        return [hint] if hint else []

    @cached_property
    def _observed(self) -> Observed:
        return Observed.of(self.sample, self.surface, self.function.n)

    def _user_planes(self, intercepts: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        slopes = self.scaling.user_slopes(slopes)
        levels = self.scaling.convex_part(intercepts, self.function.coef[self.function.n :])
        return levels - slopes @ self.scaling.centre, slopes

    def _facts_of_model_and_data(self) -> dict[str, str]:
        identity, coef = self.identity, self.coefficients().items()
        features = features_in_words(self.columns.convex_labels, identity["monotonic_cst"])
        lines = {
            "Model": f"{identity['shape']} in {features}" + "; bounded slopes" * bool(identity["slope_bounds"]),
            "Linear": listing([f"{label} {value:.6g}" for label, value in coef], most=40),
            "Data": rows_in_words(identity["n_rows"], self.n_dropped),
        }
        return {label: text for label, text in lines.items() if text}
