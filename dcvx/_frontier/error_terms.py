"""How noise, inefficiency and the contextual variables act on the function f: by adding to it, or by scaling it."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.variables import ratio


class ErrorTerm(ABC):
    """link(y) = link(f(x)) + z·λ + error"""

    is_linear: ClassVar[bool]  # then least squares is a convex program
    floor: ClassVar[float]  # which y and f have to be above
    unit: ClassVar[str]  # of a residual, to be filled with the target's name

    @abstractmethod
    def link(self, y: Floats) -> Floats: ...

    @abstractmethod
    def inverse(self, linked: Floats) -> Floats: ...

    @abstractmethod
    def rate(self, y: Floats) -> Floats:
        """By how much y changes for each unit of link(y)."""

    @abstractmethod
    def moved(self, y: Floats, offset: Floats) -> Floats:
        """The value whose link is higher by `offset`."""

    @abstractmethod
    def moved_slopes(self, slopes: Floats, offset: Floats) -> Floats:
        """Those of the function that is so moved."""

    @abstractmethod
    def efficiency(self, frontier: Floats, inefficiency: Floats, side: int) -> Floats:
        """The lesser of the frontier and a firm's value without noise, as a share of the greater."""


class Additive(ErrorTerm):
    is_linear, floor, unit = True, -np.inf, "{}"

    def link(self, y: Floats) -> Floats:
        return y

    def inverse(self, linked: Floats) -> Floats:
        return linked

    def rate(self, y: Floats) -> Floats:
        return np.ones(len(y))

    def moved(self, y: Floats, offset: Floats) -> Floats:
        return y + offset

    def moved_slopes(self, slopes: Floats, offset: Floats) -> Floats:
        return slopes

    def efficiency(self, frontier: Floats, inefficiency: Floats, side: int) -> Floats:
        lesser, greater = np.sort([frontier, frontier + side * inefficiency], axis=0)
        return np.where(inefficiency > 0, ratio(np.maximum(lesser, 0.0), greater, 0.0), 1.0)


class Multiplicative(ErrorTerm):
    is_linear, floor, unit = False, 0.0, "ln {}"

    def link(self, y: Floats) -> Floats:
        return np.log(y)

    def inverse(self, linked: Floats) -> Floats:
        return np.exp(linked)

    def rate(self, y: Floats) -> Floats:
        return y

    def moved(self, y: Floats, offset: Floats) -> Floats:
        return y * np.exp(offset)

    def moved_slopes(self, slopes: Floats, offset: Floats) -> Floats:
        return slopes * np.exp(offset)[:, None]

    def efficiency(self, frontier: Floats, inefficiency: Floats, side: int) -> Floats:
        return np.exp(-inefficiency)


ERROR_TERMS: dict[str, ErrorTerm] = {"multiplicative": Multiplicative(), "additive": Additive()}
