"""Constant returns to scale: every plane passes through the origin."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.constraints.constraint import Constraint, KernelLists
from dcvx._problem.variables import Fit, Gradient, ratio, row_dots
from dcvx._problem.working_set import WorkingSet


class Homogeneous(Constraint):
    """y_j = ξ_j·x_j. Its multiplier is θ_jj, of either sign."""

    name = "homogeneous"
    fixes_level = fixes_origin = True

    @classmethod
    def of(cls, setting: Any) -> Self:
        return cls()

    def stored(self) -> bool:
        return True

    def violation(self, x: Floats, fit: Fit) -> Floats:
        return np.abs(fit.values - row_dots(fit.slopes, x))

    def enforced(self, x: Floats, fit: Fit) -> Fit:
        return Fit(row_dots(fit.slopes, x), fit.slopes)

    def listed(self, lists: WorkingSet) -> WorkingSet:
        return WorkingSet.of_entries(len(lists.owner), lists.owner, lists.owner, np.zeros(len(lists.owner)))

    def newton_terms(self, seen: KernelLists) -> KernelLists:
        """To the kernels the origin is one more point, which each plane has to touch."""
        x, lists, _ = seen
        point = lists.point.copy()
        point[lists.start[:-1]] = len(x)
        return KernelLists(np.vstack([x, np.zeros(x.shape[1])]), replace(lists, point=point), equations=1)

    def add_gradient(self, x: Floats, lists: WorkingSet, gradient: Gradient) -> None:
        own = lists.equations()
        plane, lam = lists.point[own], lists.lam[own]
        gradient.grad_y[plane] += lam
        gradient.grad_xi[plane] -= lam[:, None] * x[plane]

    def bowl(self, bowl: Fit) -> Fit:
        """The quadratic's square root, which is a cone."""
        root = np.sqrt(2 * bowl.values)
        return Fit(root, ratio(bowl.slopes, root[:, None], 0.0))

    def user_intercepts(self, intercepts: Floats) -> Floats:
        return np.zeros(len(intercepts))
