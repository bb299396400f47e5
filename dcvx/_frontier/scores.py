"""The frontier as a function of a firm's features and its contextual variables."""

from dataclasses import dataclass

import numpy as np

from dcvx._dataflow.graph import Runner
from dcvx._frontier.specification import ErrorTerm
from dcvx._kernels.jit import Floats
from dcvx._model.surface import Surface


@dataclass(frozen=True)
class FrontierSurface:
    """f(x), moved by (z − centre)·λ + shift."""

    last_step: Surface
    error_term: ErrorTerm
    centre: Floats
    shift: float
    level: float

    @property
    def nbytes(self) -> int:
        return self.last_step.nbytes

    @property
    def coef(self) -> Floats:
        return self.last_step.scaling.user_coef(self.last_step.coef)

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.error_term.moved(self.f(X, runner), self.offset(X))

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.error_term.moved_slopes(self.last_step.gradients(X, runner), self.offset(X))

    def f(self, X: Floats, runner: Runner | None = None) -> Floats:
        """The step's own linear term is left out, as under logarithms its columns are f·z."""
        return self.last_step.values(np.where(np.arange(X.shape[1]) < self._n, X, 0.0), runner)

    def offset(self, X: Floats) -> Floats:
        return (X[:, self._n :] - self.centre) @ self.coef + self.shift

    @property
    def _n(self) -> int:
        return self.last_step.scaling.n_features
