"""A finished fit: everything that the estimator shows and that a store keeps."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from dcvx._frame import Sample, Standardized, rows_of_points
from dcvx._kernels.jit import Floats
from dcvx._options import Options
from dcvx._problem import Fit
from dcvx._report import Report
from dcvx._surface import Surface
from dcvx._theta import Theta


@dataclass(frozen=True)
class Model:
    identity: dict[str, Any]
    options: Options
    data: Standardized
    fit: Fit  # by point, in the solvers' units
    theta: Theta
    fitted: Floats  # by row, in the user's units
    slopes: Floats
    report: Report
    history: dict[str, Floats]

    @property
    def feature_names(self) -> list[str] | None:
        names: list[str] | None = self.identity["feature_names"]
        return names

    @property
    def labels(self) -> list[str]:
        return self.feature_names or [f"x{f}" for f in range(self.slopes.shape[1])]

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.data.frame, self.data.problem.x, self.fit)

    def r_squared(self) -> float:
        problem = self.data.problem
        total = problem.sum_of_squares(problem.constant_fit().values)
        return 1 - problem.sum_of_squares(self.fit.values) / total if total > 0 else 1.0

    def multipliers(self) -> scipy.sparse.csr_array:
        theta = self.theta.to_sparse(rows_of_points(self.data.point_of_row), len(self.fitted))
        return theta * self.data.frame.theta_scale

    def to_xarray(self) -> xr.Dataset:
        variables = {"fitted": (("row",), self.fitted), "slopes": (("row", "feature"), self.slopes)}
        variables |= {name: (("iteration",), column) for name, column in self.history.items()}
        labels = {"feature": self.labels, "iteration": np.arange(1, self.report.n_iter + 1)}
        return xr.Dataset(variables, labels, attrs=dict(vars(self.report)))


def identity_of(sample: Sample, names: list[str] | None, options: Options, block_size: int) -> dict[str, Any]:
    """What makes a fit the same fit, so that it may carry on from a store."""
    settings = ("shape", "monotonic_cst", "gamma", "standardize", "method", "block_solver")
    return {
        "n_rows": len(sample.y),
        "n_features": sample.X.shape[1],
        "feature_names": names,
        **{f"digest_of_{name}": _digest(part) for name, part in zip(("X", "y", "weights"), sample, strict=True)},
        **{name: getattr(options, name) for name in settings},
        "block_size": block_size,
    }


def _digest(array: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()[:32]
