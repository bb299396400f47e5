"""What the models that are sums of convex terms share, and the simplest of them: the maximum of a few planes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcvx._common.errors import Hint, listing, rounded
from dcvx._kernels.jit import Floats
from dcvx._model.approximate import distinct_planes
from dcvx._model.facts import features_in_words, rows_in_words, scored, share_saved
from dcvx._model.identity import Identity, InputNotes
from dcvx._model.interface import FittedModel, Observed
from dcvx._model.misfit import Linear, wrong_direction, wrong_shape
from dcvx._model.sums.convex_sum import ConvexSum, SumSurface
from dcvx._problem.constraints import Through, ValueBounds
from dcvx._problem.losses import Huber
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample
from dcvx._problem.scaling import Scaling, mean_and_spread

_MOST_SHOWN = 40  # A summary shows no more planes, and no more terms in a line.
_ROWS_PER_COEFFICIENT = 3  # With fewer, planes in several features can follow the noise.


@dataclass(frozen=True)
class SumModel(FittedModel):
    identity: Identity
    notes: InputNotes
    scaling: Scaling
    function: ConvexSum
    sample: Sample  # These are the training rows in the user's units, or a uniform sample of them.
    seconds: float

    @cached_property
    def columns(self) -> Columns:
        return replace(self.identity.columns, target=self.notes.target_name)

    @cached_property
    def surface(self) -> SumSurface:
        return SumSurface(self.scaling, self.function)

    def coefficients(self) -> dict[str, float]:
        coef = self.scaling.user_coef(self.function.z_coef)
        return dict(zip(self.columns.term_labels, coef.tolist(), strict=True))

    def observed(self) -> Observed:
        return self._observed

    def hints(self) -> list[Hint]:
        if np.ptp(self.observed().target) == 0:
            return []
        linear, settings = Linear(self.observed()), self.identity.settings
        hint = wrong_direction(linear, settings["monotonic_cst"], self.columns.convex_labels)
        if not (hint or settings.get("through")):  # Points to pass through may explain any misfit.
            hint = wrong_shape(linear, settings["shape"])
        return [hint] if hint else []

    @cached_property
    def _observed(self) -> Observed:
        return Observed.of(self.sample, self.drawn_surface, self.function.n)

    def _score_and_error(self) -> tuple[float, float]:
        """Give R² and the mean squared error on the sample."""
        weight = self.sample.weight / self.scaling.weight_scale
        error = float(np.average(self.observed().residual ** 2, weights=weight))
        return share_saved(error, mean_and_spread(self.sample.y, weight)[1] ** 2), error

    def _facts_of_model_and_data(self) -> dict[str, str]:
        identity, settings = self.identity, self.identity.settings
        parts = [f"{settings['shape']} in {features_in_words(self.columns.convex_labels, settings['monotonic_cst'])}"]
        if settings.get("loss") == Huber.name:
            parts.append(str(Huber(settings["delta"])))
        parts += [str(kind.of(settings[kind.name])) for kind in (ValueBounds, Through) if settings.get(kind.name)]
        if settings["slope_bounds"]:
            parts.append("bounded slopes")
        terms = [f"{label} {rounded(value)}" for label, value in self.coefficients().items()]
        lines = {
            "Model": "; ".join(parts),
            "Linear": listing(terms, _MOST_SHOWN),
            "Data": rows_in_words(identity.n_rows, self.notes.n_dropped),
        }
        return {label: text for label, text in lines.items() if text}


@dataclass(frozen=True)
class MaxAffine(SumModel):
    """This model's function has one maximum, of temperature zero, and besides that only the linear term."""

    @property
    def title(self) -> str:
        return f"Piecewise linear {self.identity.settings['shape']} fit"

    def planes(self) -> tuple[Floats, Floats]:
        (maximum,) = self.function.maxima
        planes = self.scaling.user_planes(maximum.intercepts, maximum.slopes, self.function.z_coef)
        intercepts, slopes = distinct_planes(*planes, self.scaling)
        order = np.argsort(self.scaling.y_scale * slopes[:, 0], kind="stable")  # One feature's go from left to right.
        return intercepts[order], slopes[order]

    def facts(self) -> dict[str, str]:
        rows = f"a sample of {len(self.sample.y):,} of " if self.identity.settings["is_sampled"] else ""
        return {
            "Status": f"fitted in {self.seconds:.1f} s: a local search claims no optimum",
            "Planes": f"the {self._extreme} of {self._count}, of at most {self.identity.settings['n_planes']}",
            **self._formulas(),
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
        return {
            "How it was fitted": f"The function is the {self._extreme} of {self._count} plane(s). A search moved them "
            "for as long as the error fell. That problem is not convex, so better planes may exist."
        }

    def hints(self) -> list[Hint]:
        n, rows = self.function.n, len(self.sample.y)
        coefficients = self._count * (n + 1)
        if n == 1 or self._count == 1 or rows >= _ROWS_PER_COEFFICIENT * coefficients:
            return super().hints()
        finding = (
            f"The planes have {coefficients:,} coefficients for {rows:,} rows, so they can follow any noise, and may "
            "predict new rows far worse than these. If the targets are noisy,"
        )
        return [Hint(finding, "lower n_planes or use ConvexEnsemble.", "lower --planes or use --ensemble.")]

    @property
    def _extreme(self) -> str:
        return "maximum" if self.identity.settings["shape"] == "convex" else "minimum"

    def _formulas(self) -> dict[str, str]:
        """Write each plane out, as in "3 + 0.5 * labour"."""
        formulas, labels = dict[str, str](), [listing([label]) for label in self.columns.convex_labels[:_MOST_SHOWN]]
        for number, (intercept, slopes) in enumerate(zip(*self.planes(), strict=True), start=1):
            if number > _MOST_SHOWN:
                return formulas | {"...": "planes() and dcvx compress give the rest"}
            terms = [f"{'-' if b < 0 else '+'} {abs(b):.6g} * {x}" for b, x in zip(slopes, labels, strict=False)]
            if len(slopes) > len(labels):
                terms.append("+ ...")
            formulas[f"Plane {number}"] = " ".join([f"{intercept:.6g}", *terms])
        return formulas

    @property
    def _count(self) -> int:
        return len(self.planes()[0])
