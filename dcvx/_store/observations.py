"""The observations in a store: the distinct points in the solvers' order, a chunk for each block."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcvx._frame import Frame, Standardized
from dcvx._problem import Problem, slope_limits
from dcvx._store.arrays import read_array, write_array

FOLDER = "observations"


def write_observations(url: str, data: Standardized) -> dict[str, Any]:
    """Write the arrays, and return the small facts that go with them."""
    problem = data.problem
    write_array(url, f"{FOLDER}/x", data.X, ["point", "feature"], problem.block_size)
    write_array(url, f"{FOLDER}/y", problem.target, ["point"], problem.block_size)
    write_array(url, f"{FOLDER}/weight", problem.weight, ["point"], problem.block_size)
    write_array(url, f"{FOLDER}/first_row", data.first_row, ["point"])
    return {
        "frame": {name: np.asarray(value).tolist() for name, value in vars(data.frame).items()},
        "slope_signs": ((problem.low == 0).astype(int) - (problem.high == 0))[: problem.n].tolist(),
        "gamma": problem.gamma,
        "constant": problem.constant,
        "block_size": problem.block_size,
    }


def read_problem(url: str, facts: Mapping[str, Any]) -> Problem:
    return _problem_on(read_array(url, f"{FOLDER}/x"), url, facts)


def _problem_on(X: np.ndarray, url: str, facts: Mapping[str, Any]) -> Problem:
    frame, target, weight = read_frame(facts), *(read_array(url, f"{FOLDER}/{name}") for name in ("y", "weight"))
    low, high = slope_limits(np.array(facts["slope_signs"]))
    return Problem(
        frame.points(X),
        len(frame.varying),
        target,
        weight,
        low,
        high,
        facts["gamma"],
        facts["constant"],
        facts["block_size"],
        frame.units,
    )


def read_frame(facts: Mapping[str, Any]) -> Frame:
    kinds = {"varying": np.int64, "centre": np.float64, "scale": np.float64}
    return Frame(**facts["frame"] | {name: np.array(facts["frame"][name], kind) for name, kind in kinds.items()})


def read_observations(url: str, facts: Mapping[str, Any]) -> Standardized:
    X, first_row = (read_array(url, f"{FOLDER}/{name}") for name in ("x", "first_row"))
    return Standardized(_problem_on(X, url, facts), read_frame(facts), X, first_row)
