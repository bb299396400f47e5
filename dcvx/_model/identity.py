"""What a model knows of its origin: the key under which its fit resumes, and what stands beside that key."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from dcvx._problem.options import Columns

CERTIFIED = "certified"  # This is the kind of model that `ConvexRegressor` fits.


@dataclass(frozen=True)
class Identity:
    """The data and the options that decide a result. A store lets only a fit with the same identity resume."""

    kind: str
    columns: Columns  # The name of the target does not count, and is not stored here.
    n_rows: int
    digests: tuple[int, ...]  # They are the hashes of X, of y and of the weights.
    settings: Mapping[str, Any]  # They are the options by their stored names, as JSON can hold them.
    derived_by: tuple[str, ...] = ()  # They are the steps after the fit, such as "compress(0.1)".

    def including(self, **settings: Any) -> Self:
        return replace(self, settings={**self.settings, **settings})


@dataclass(frozen=True)
class InputNotes:
    """Facts about the input that a model reports, and that do not change the fit."""

    target_name: str | None = None
    n_dropped: int = 0  # It counts the rows with missing values.
    left_out: Mapping[str, int] = field(default_factory=dict)  # It counts other rows and columns of a file, by kind.


@dataclass(frozen=True)
class GammaChoice:
    """What cross-validation found."""

    gamma: float
    gammas: list[float]  # They are the candidates that were tried.
    errors: list[float]  # They are the mean losses of the held-out rows, one for each candidate.
    is_cut_short: bool  # It is true if `max_time` ended the search before the errors had settled.
