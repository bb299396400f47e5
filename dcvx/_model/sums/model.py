"""What the models that are sums of convex terms share, and the simplest of them: the maximum of a few planes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcvx._common.errors import Hint, listing
from dcvx._kernels.jit import Floats
from dcvx._model.facts import features_in_words, rows_in_words, scored
from dcvx._model.identity import Identity, InputNotes
from dcvx._model.interface import FittedModel, Observed
from dcvx._model.misfit import Linear, wrong_shape
from dcvx._model.sums.convex_sum import ConvexSum, SumSurface
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample
from dcvx._problem.scaling import Scaling


@dataclass(frozen=True)
class SumModel(FittedModel):
    identity: Identity
    notes: InputNotes
    scaling: Scaling
    function: ConvexSum
    sample: Sample  # These are the distinct training rows in the user's units, or a uniform sample of them.
    seconds: float

    @cached_property
    def columns(self) -> Columns:
        return replace(self.identity.columns, target=self.notes.target_name)

    @cached_property
    def surface(self) -> SumSurface:
        return SumSurface(self.scaling, self.function)

    @property
    def input_notes(self) -> InputNotes:
        return self.notes

    def coefficients(self) -> dict[str, float]:
        coef = self.scaling.user_coef(self.function.coef[self.function.n :])
        return dict(zip(self.columns.term_labels, coef.tolist(), strict=True))

    def observed(self) -> Observed:
        return self._observed

    def hints(self) -> list[Hint]:
        observed = self.observed()
        hint = np.ptp(observed.target) > 0 and wrong_shape(Linear(observed), self.identity.settings["shape"])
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
        features = features_in_words(self.columns.convex_labels, identity.settings["monotonic_cst"])
        lines = {
            "Model": f"{identity.settings['shape']} in {features}"
            + "; bounded slopes" * bool(identity.settings["slope_bounds"]),
            "Linear": listing([f"{label} {value:.6g}" for label, value in coef], most=40),
            "Data": rows_in_words(identity.n_rows, self.n_dropped),
        }
        return {label: text for label, text in lines.items() if text}


@dataclass(frozen=True)
class MaxAffine(SumModel):
    """This model's function has one maximum, of temperature zero, and besides that only the linear term."""

    @property
    def title(self) -> str:
        return f"{self.identity.settings['shape'].capitalize()} fit of {self._count} plane(s)"

    def planes(self) -> tuple[Floats, Floats]:
        (maximum,) = self.function.maxima
        intercepts, slopes = self._user_planes(maximum.intercepts, maximum.slopes)
        order = np.argsort(self.scaling.y_scale * slopes[:, 0], kind="stable")  # One feature's go from left to right.
        return intercepts[order], slopes[order]

    def facts(self) -> dict[str, str]:
        rows = f"a sample of {len(self.sample.y):,} of " * self.identity.settings["is_sampled"]
        return {
            "Status": f"fitted in {self.seconds:.1f} s: a local search claims no optimum",
            "Planes": f"{self._count}, of at most {self.identity.settings['n_planes']}",
            **self._facts_of_model_and_data(),
            "Quality": f"{scored(*self._score_and_error())}, on {rows}the training rows",
        }

    def as_json(self) -> dict[str, Any]:
        (intercepts, slopes), (score, error) = self.planes(), self._score_and_error()
        return {
            "status": "fitted",
            "n_rows": self.identity.n_rows,
            "r2": score,
            "rmse": error**0.5,
            "intercepts": intercepts.tolist(),
            "slopes": slopes.tolist(),
            "seconds": self.seconds,
        }

    def explanations(self) -> dict[str, str]:
        extreme = "maximum" if self.identity.settings["shape"] == "convex" else "minimum"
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
