"""The observations in a store: the distinct points as the solvers see them, a chunk for each block."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcvx._frame import Frame, Standardized
from dcvx._kernels.rows import pad_columns
from dcvx._problem import Problem, slope_limits
from dcvx._store.arrays import read_array, write_array

FOLDER = "observations"


def write_observations(url: str, data: Standardized) -> dict[str, Any]:
    """Write the arrays, and return the small facts that go with them."""
    problem = data.problem
    write_array(url, f"{FOLDER}/x", problem.x[:, : problem.n], ["point", "varying_feature"], problem.block_size)
    write_array(url, f"{FOLDER}/y", problem.target, ["point"], problem.block_size)
    write_array(url, f"{FOLDER}/weight", problem.weight, ["point"], problem.block_size)
    write_array(url, f"{FOLDER}/point_of_row", data.point_of_row, ["row"])
    return {
        "frame": {name: np.asarray(value).tolist() for name, value in vars(data.frame).items()},
        "slope_signs": ((problem.low == 0).astype(int) - (problem.high == 0))[: problem.n].tolist(),
        "gamma": problem.gamma,
        "constant": problem.constant,
        "block_size": problem.block_size,
    }


def read_problem(url: str, facts: Mapping[str, Any]) -> Problem:
    x, target, weight = (read_array(url, f"{FOLDER}/{name}") for name in ("x", "y", "weight"))
    low, high = slope_limits(np.array(facts["slope_signs"]))
    return Problem(
        pad_columns(x),
        x.shape[1],
        target,
        weight,
        low,
        high,
        facts["gamma"],
        facts["constant"],
        facts["block_size"],
    )


def read_frame(facts: Mapping[str, Any]) -> Frame:
    kinds = {"varying": np.int64, "centre": np.float64, "scale": np.float64}
    return Frame(**facts["frame"] | {name: np.array(facts["frame"][name], kind) for name, kind in kinds.items()})


def read_observations(url: str, facts: Mapping[str, Any]) -> Standardized:
    return Standardized(read_problem(url, facts), read_frame(facts), read_array(url, f"{FOLDER}/point_of_row"))
