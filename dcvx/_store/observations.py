"""The observations in a store: the distinct points in the solvers' order, a chunk for each block."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcvx._problem.losses import LOSSES, RowLoss
from dcvx._problem.problem import Problem
from dcvx._problem.scaling import Scaling
from dcvx._problem.slopes import SlopeSet
from dcvx._problem.standardize import Standardized
from dcvx._store.arrays import read_array, write_array

FOLDER = "observations"
_ROW_ARRAYS = {"point": ["kept_row"], "target": ["kept_row"], "weight": ["kept_row"], "z": ["kept_row", "direction"]}


def write_observations(url: str, data: Standardized) -> dict[str, Any]:
    """Write the arrays, and return the small facts that go with them."""
    problem, rows = data.problem, data.problem.row_loss
    write_array(url, f"{FOLDER}/x", data.X, ["point", "feature"], problem.block_size)
    write_array(url, f"{FOLDER}/y", problem.target, ["point"], problem.block_size)
    write_array(url, f"{FOLDER}/weight", problem.weight, ["point"], problem.block_size)
    write_array(url, f"{FOLDER}/first_row", data.first_row, ["point"])
    for name, dimensions in _ROW_ARRAYS.items() if rows else ():
        write_array(url, f"{FOLDER}/rows/{name}", getattr(rows, name), dimensions)
    return {
        "frame": {name: np.asarray(value).tolist() for name, value in vars(data.scaling).items()},
        # As text, since JSON has no infinity.
        "slope_set": [[repr(value) for value in part[: problem.n].tolist()] for part in problem.slope_set],
        "homogeneous": problem.is_homogeneous,
        "row_loss": rows and {"kind": type(rows.loss).__name__.lower(), "tau": rows.loss.tau},
        "gamma": problem.gamma,
        "constant": problem.constant,
        "block_size": problem.block_size,
    }


def read_problem(url: str, facts: Mapping[str, Any]) -> Problem:
    return _problem_on(read_array(url, f"{FOLDER}/x"), url, facts)


def read_scaling(facts: Mapping[str, Any]) -> Scaling:
    scaling = dict(facts["frame"])
    scaling |= {
        name: np.array(scaling[name], float) for name in ("centre", "scale", "slope_limits", "z_centre", "z_basis")
    }
    scaling["z_basis"] = scaling["z_basis"] if scaling["z_basis"].ndim == 2 else np.zeros((0, 0))
    scaling["varying"] = np.array(scaling["varying"], np.int64)
    return Scaling(**scaling)


def read_observations(url: str, facts: Mapping[str, Any]) -> Standardized:
    X, first_row = (read_array(url, f"{FOLDER}/{name}") for name in ("x", "first_row"))
    return Standardized(_problem_on(X, url, facts), read_scaling(facts), X, first_row)


def _problem_on(X: np.ndarray, url: str, facts: Mapping[str, Any]) -> Problem:
    scaling, row_loss = read_scaling(facts), None
    if loss := facts["row_loss"]:
        arrays = (read_array(url, f"{FOLDER}/rows/{name}") for name in _ROW_ARRAYS)
        row_loss = RowLoss(LOSSES[loss["kind"]](loss["tau"]), *arrays)
    return Problem(
        x=scaling.points(X),
        n=len(scaling.varying),
        target=read_array(url, f"{FOLDER}/y"),
        weight=read_array(url, f"{FOLDER}/weight"),
        slope_set=SlopeSet.of(*np.array(facts["slope_set"], float)),
        gamma=facts["gamma"],
        constant=facts["constant"],
        block_size=facts["block_size"],
        units=scaling.units,
        is_homogeneous=facts["homogeneous"],
        row_loss=row_loss,
    )
