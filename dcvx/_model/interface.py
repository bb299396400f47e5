"""What every kind of model offers. Prediction, summaries, pictures and the report ask for nothing else."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np

from dcvx._common.errors import Hint
from dcvx._dataflow.graph import Runner
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.identity import InputNotes
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample


class Function(Protocol):
    """A fitted function, in the user's units. It is sent to the workers, so it holds no training data.

    A row of X is its convex features and then its linear terms, `Columns.width` numbers in all.
    """

    @property
    def nbytes(self) -> int:
        """The memory that a worker needs to receive and evaluate it."""

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        """Return the value at each row, with the linear term."""

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        """Return the slopes, of shape (rows, convex features)."""


class Observed(NamedTuple):
    """Training data beside the fit, in the user's units."""

    X: Floats  # It has only the convex features.
    fitted: Floats  # These are the values of the convex function, without the linear term.
    residual: Floats
    weight: Floats

    @classmethod
    def of(cls, rows: Sample, function: Function, n_convex: int) -> "Observed":
        fitted = function.values(rows.X)
        without_terms = np.where(np.arange(rows.X.shape[1]) < n_convex, rows.X, 0.0)
        convex = fitted if rows.X.shape[1] == n_convex else function.values(without_terms)
        return cls(rows.X[:, :n_convex], convex, rows.y - fitted, rows.weight)

    @property
    def target(self) -> Floats:
        """The target with any linear term taken off."""
        return self.fitted + self.residual

    def take(self, rows: Ints) -> "Observed":
        return Observed._make(part[rows] for part in self)

    def sample(self, most: int) -> "Observed":
        return self.take(sampled(len(self.weight), most))


def sampled(count: int, most: int) -> Ints:
    """Draw at most this many of `count` positions, the same ones at every call."""
    return np.arange(count) if count <= most else np.random.default_rng(0).choice(count, most, replace=False)


class Picture(NamedTuple):
    """A section of the report that shows one picture."""

    function: str  # The function of this name in `dcvx.plot` draws it.
    heading: str
    caption: str


class FittedModel(ABC):
    """The result of any estimator's fit."""

    notes: InputNotes

    @property
    @abstractmethod
    def columns(self) -> Columns: ...

    @property
    @abstractmethod
    def surface(self) -> Function: ...

    @property
    @abstractmethod
    def title(self) -> str:
        """The heading of the report, such as "Convex fit"."""

    @abstractmethod
    def observed(self) -> Observed:
        """Return the training data, or a sample of them."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """Return the lines of the summary by their labels. A score on held-out rows stands first."""

    @abstractmethod
    def as_json(self) -> dict[str, Any]:
        """Return what `--json` prints beside the names of the columns and the coefficients."""

    def observed_rows(self) -> Observed | None:
        """Return the rows for pictures, or a sample of them, or None if only the means of merged rows were kept."""
        return self.observed()

    @property
    def drawn_surface(self) -> Function:
        """The function that pictures show, with its linear term at zero."""
        return self.surface

    def coefficients(self) -> dict[str, float]:
        """Return the coefficients of the linear term, by the names in `Columns.term_labels`."""
        return {}

    def standard_errors(self) -> dict[str, float]:
        """Return the standard errors of those coefficients, if the model has any."""
        return {}

    def shortfall(self) -> str | None:
        """Say why the fit stopped before its goal, if it did."""
        return None

    def hints(self) -> list[Hint]:
        return []

    def explanations(self) -> dict[str, str]:
        """Return the paragraphs of the report by their headings."""
        return {}

    def pictures(self) -> list[Picture]:
        """Return the pictures that the report has beside the fit and its residuals."""
        return []
