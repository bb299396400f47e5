"""Improving a soft maximum of planes: by L-BFGS on rows in memory, and by a Gauss–Newton step on streamed sums."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from dcvx._ensemble.data import Data
from dcvx._ensemble.least_squares import jittered, minimise_quadratic
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import ConvexSum
from dcvx._model.sums.terms import Hinges, SoftMax

_TEMPERATURES = 1e-4, 30.0
_ROUNDED = 1e-4  # the square of the spread below which a norm is rounded off
_DAMPING = 1.0  # of a Gauss–Newton step, in rows


class Planes(NamedTuple):
    """A soft maximum, and the coefficients of the linear terms."""

    maximum: SoftMax
    coef: Floats

    @classmethod
    def of(cls, function: ConvexSum) -> "Planes":
        """From a sum with no hinges and at most one maximum, which takes in the affine part."""
        n = function.n
        intercepts, slopes, temperature = (*function.maxima, SoftMax(np.zeros(1), np.zeros((1, n)), 0.0))[0]
        return cls(SoftMax(intercepts + function.intercept, slopes + function.coef[:n], temperature), function.coef[n:])

    @property
    def function(self) -> ConvexSum:
        n = self.maximum.slopes.shape[1]
        return ConvexSum(0.0, np.r_[np.zeros(n), self.coef], Hinges.none(n), (self.maximum,))

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.maximum.intercepts, self.maximum.slopes.ravel(), self.coef])

    def with_vector(self, vector: Floats, temperature: float) -> "Planes":
        count, n = self.maximum.slopes.shape
        end = count * (n + 1)
        return Planes(SoftMax(vector[:count], vector[count:end].reshape(count, n), temperature), vector[end:])

    def box(self, data: Data) -> tuple[Floats, Floats]:
        """The bounds on `vector`."""
        count = len(self.maximum.intercepts)
        before, after = np.full(count, np.inf), np.full(len(self.coef), np.inf)
        return np.r_[-before, np.tile(data.low, count), -after], np.r_[before, np.tile(data.high, count), after]

    def linearised(self, data: Data) -> Floats:
        """The derivatives of the values in `vector`, and then the residuals: a table for `gram`."""
        values, shares = self.maximum.values_and_shares(data.x)
        count, end = len(shares), len(shares) * (data.n + 1)
        table = np.empty((end + len(self.coef) + 1, data.size))
        table[:count], table[end:-1], table[-1] = shares, data.z.T, data.y - values - data.z @ self.coef
        np.multiply(shares[:, None, :], data.x.T.copy(), out=table[count:end].reshape(count, data.n, data.size))
        return table

    def stepped(self, sums: Floats, judge: Data, damping: float = _DAMPING, allowance: float = 0.0) -> "Planes":
        """The Gauss–Newton step, shortened until the error of `judge` rises by no more than the share `allowance`."""
        (low, high), vector, unit = self.box(judge), self.vector, np.eye(len(sums) - 1)
        hessian, floors = jittered(sums[:-1, :-1] + damping * unit), np.r_[low - vector, vector - high] - 1e-9
        step = minimise_quadratic(hessian, sums[:-1, -1], np.vstack([unit, -unit]), floors)
        allowed = (1 + allowance) * judge.error_of(self.function)
        for length in (1.0, 0.3, 0.1):
            moved = self.with_vector((vector + length * step).clip(low, high), self.maximum.temperature)
            if judge.error_of(moved.function) <= allowed:
                return moved
        return self


def descended(
    start: Planes,
    data: Data,
    steps: int,
    sparsity: float = 0.0,
    ridge: float = 0.0,
    temperatures: tuple[float, float] = _TEMPERATURES,
) -> Planes:
    """Lower the root mean squared error plus two penalties on the slopes' spread. The temperature is fitted too.

    With the root, the penalties need no estimate of the noise. `sparsity` favours slopes that vary in few features
    and few directions, and `ridge` those that vary little.
    """
    x, z, share = np.ascontiguousarray(data.x), data.z, data.weight / data.weight.sum()
    count = len(start.maximum.intercepts)
    sparsity, ridge = sparsity / math.sqrt(data.size), ridge / data.size

    def objective(vector: Floats) -> tuple[float, Floats]:
        maximum, coef = start.with_vector(vector[:-1], math.exp(vector[-1]))
        values, shares = maximum.values_and_shares(x)
        residuals = values + z @ coef - data.y
        error = math.sqrt(share @ residuals**2 + 1e-20)
        spread = maximum.slopes - maximum.slopes.mean(axis=0)
        factor = 1 + ridge * np.vdot(spread, spread) / 2
        in_values = share * residuals * (factor / error)
        shares *= in_values
        in_intercepts, in_slopes = shares.sum(axis=1), shares @ x
        # The soft maximum is homogeneous in its planes and its temperature together, which gives the last derivative.
        in_temperature = in_values @ values - in_intercepts @ maximum.intercepts - np.vdot(in_slopes, maximum.slopes)
        norms, in_norms = _norms(spread / math.sqrt(count)) if sparsity else (0.0, 0.0)
        in_slopes += error * ridge * spread + sparsity / math.sqrt(count) * in_norms
        gradient = np.concatenate([in_intercepts, in_slopes.ravel(), in_values @ z, [in_temperature]])
        return error * factor + sparsity * norms, gradient

    low, high = (np.append(side, math.log(end)) for side, end in zip(start.box(data), temperatures, strict=True))
    first = np.append(start.vector, math.log(max(start.maximum.temperature, temperatures[0]))).clip(low, high)
    last = fmin_l_bfgs_b(objective, first, bounds=np.c_[low, high], maxiter=steps, maxfun=2 * steps, factr=1e9)[0]
    return start.with_vector(last[:-1], math.exp(last[-1]))


def _norms(spread: Floats) -> tuple[float, Floats]:
    """The sum of the columns' norms and of the singular values, and its gradient."""
    by_feature = np.sqrt(np.einsum("ij,ij->j", spread, spread) + _ROUNDED)
    left, singular, right = np.linalg.svd(spread, full_matrices=False)
    rounded = np.sqrt(singular**2 + _ROUNDED)
    return float(by_feature.sum() + rounded.sum()), spread / by_feature + (left * (singular / rounded)) @ right
