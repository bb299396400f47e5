"""A finished fit: everything that the estimator shows and that a store keeps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from dcvx._frame import Standardized
from dcvx._kernels.jit import Floats, Ints
from dcvx._options import Options
from dcvx._problem import Fit
from dcvx._report import Report
from dcvx._surface import Surface
from dcvx._theta import Pair, Theta

_MOST_COMPRESSED_ROWS = 20_000_000  # the compressed format spends a number on each row, used or not


@dataclass(frozen=True)
class Model:
    identity: dict[str, Any]
    options: Options
    data: Standardized
    fit: Fit  # by point, in the solvers' units
    theta: Theta
    fitted: Any  # by row, in the user's units: a NumPy array, a Dask array, or None if a store did not keep it
    slopes: Any
    report: Report
    history: dict[str, Floats]

    @property
    def feature_names(self) -> list[str] | None:
        names: list[str] | None = self.identity["feature_names"]
        return names

    @property
    def labels(self) -> list[str]:
        return self.feature_names or [f"x{f}" for f in range(self.data.frame.n_features)]

    @property
    def holds_rows(self) -> bool:
        return isinstance(self.fitted, np.ndarray)

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.data.frame, self.data.problem.x, self.fit)

    def r_squared(self) -> float:
        problem = self.data.problem
        total = problem.sum_of_squares(problem.constant_fit().values)
        return 1 - problem.sum_of_squares(self.fit.values) / total if total > 0 else 1.0

    def multipliers(self) -> scipy.sparse.sparray:
        return user_multipliers(self.theta, self.data.first_row, self.report, self.data.frame.units.theta)

    def to_xarray(self) -> xr.Dataset:
        variables: dict[str, Any] = {name: (("iteration",), column) for name, column in self.history.items()}
        if self.fitted is not None:
            variables |= {"fitted": (("row",), self.fitted), "slopes": (("row", "feature"), self.slopes)}
        if self.report.reduced or not self.holds_rows:
            problem, frame = self.data.problem, self.data.frame
            variables |= {
                "point_x": (("point", "feature"), self.data.X),
                "point_y": (("point",), frame.user_values(problem.target)),
                "point_weight": (("point",), problem.weight * frame.weight_scale),
                "point_fitted": (("point",), frame.user_values(self.fit.values)),
                "point_slopes": (("point", "feature"), frame.user_slopes(self.fit.slopes)),
            }
        labels = {"feature": self.labels, "iteration": np.arange(1, self.report.n_iter + 1)}
        # NetCDF has no booleans.
        return xr.Dataset(variables, labels, attrs=vars(self.report) | {"reduced": int(self.report.reduced)})


def user_multipliers(
    theta: Theta, first_row: Ints, report: Report, scale: float, only: Pair | None = None
) -> scipy.sparse.sparray:
    size = report.n_points if report.reduced else report.n_rows
    entries = theta.to_sparse(first_row, size, only)
    entries.data *= scale
    return entries.tocsr() if size <= _MOST_COMPRESSED_ROWS else entries
