"""The observations in a store: the distinct points in the solvers' order, a chunk for each block."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcvx._problem.constraints import CONSTRAINTS, constraints_of
from dcvx._problem.datafits import Datafit, LossRows, PointSquares, RowLoss
from dcvx._problem.losses import LOSSES
from dcvx._problem.problem import Problem
from dcvx._problem.scaling import Scaling
from dcvx._problem.slopes import slope_set_of
from dcvx._problem.standardize import Standardized
from dcvx._problem.value_limits import ValueLimits
from dcvx._store.schema import Fields

FOLDER = "observations"
DIMENSIONS = {
    "x": ["point", "feature"],
    "y": ["point"],
    "weight": ["point"],
    "first_row": ["point"],
    "rows/point": ["kept_row"],
    "rows/target": ["kept_row"],
    "rows/weight": ["kept_row"],
    "rows/z": ["kept_row", "direction"],
}
CHUNKED_BY_BLOCK = ("x", "y", "weight")
_SCALING = Fields(
    Scaling, "varying centre scale n_features y_centre y_scale weight_scale x_unit degree slope_limits z_centre z_basis"
)


def arrays_of(data: Standardized) -> dict[str, np.ndarray]:
    arrays = {"x": data.X, "y": data.problem.target, "weight": data.problem.weight, "first_row": data.first_row}
    if rows := data.problem.datafit.stored_rows():
        arrays |= {"rows/point": rows.point, "rows/target": rows.target, "rows/weight": rows.weight, "rows/z": rows.z}
    return {f"{FOLDER}/{name}": array for name, array in arrays.items()}


def facts_of(data: Standardized) -> dict[str, Any]:
    """Return the rest of the problem, besides its arrays, as JSON can hold it."""
    problem, loss = data.problem, data.problem.datafit.loss
    return {
        **facts_of_scaling(data.scaling),
        # The limits are stored as text, since JSON has no infinity.
        "slope_set": [[repr(value) for value in part.tolist()] for part in problem.slope_set.stored(problem.n)],
        **{kind.name: None for kind in CONSTRAINTS},
        **{constraint.name: constraint.stored() for constraint in problem.constraints},
        "row_loss": problem.datafit.stored_rows() and {"kind": loss.name, **loss.parameters},
        "gamma": problem.gamma,
        "constant": problem.datafit.constant,
        "block_size": problem.block_size,
    }


def facts_of_scaling(scaling: Scaling) -> dict[str, Any]:
    return {"frame": {name: np.asarray(value).tolist() for name, value in _SCALING.encode(scaling).items()}}


def read_scaling(facts: Mapping[str, Any]) -> Scaling:
    stored = facts["frame"]
    arrays = {name: np.array(value, float) for name, value in stored.items() if isinstance(value, list)}
    arrays["varying"] = np.array(stored["varying"], np.int64)
    if not stored["z_basis"]:  # An empty list does not show that it is a matrix.
        arrays["z_basis"] = np.zeros((0, 0))
    return _SCALING.decode(stored | arrays)


def observations_from(facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Standardized:
    X, target, weight, first_row = (arrays[f"{FOLDER}/{name}"] for name in ("x", "y", "weight", "first_row"))
    datafit: Datafit = PointSquares(target, weight, facts["constant"])
    if loss := facts["row_loss"]:
        rows = LossRows(*(arrays[f"{FOLDER}/rows/{name}"] for name in ("point", "target", "weight", "z")))
        datafit = RowLoss(LOSSES[loss["kind"]].of(loss), rows, target, facts["constant"])
    scaling, constraints = read_scaling(facts), constraints_of(facts)
    problem = Problem(
        x=scaling.points(X),
        n=len(scaling.varying),
        weight=weight,
        datafit=datafit,
        slope_set=slope_set_of(*np.array(facts["slope_set"], float)),
        gamma=facts["gamma"],
        block_size=facts["block_size"],
        constraints=constraints,
        units=scaling.units,
        limits=ValueLimits.of(constraints, X, scaling),
    )
    return Standardized(problem, scaling, X, first_row)


def encode_chunk(data: Standardized) -> dict[str, Any]:
    """A chunk of routed points has the same arrays as all the observations, and two facts of its own."""
    return {**arrays_of(data), "constant": data.problem.datafit.constant, "block_size": data.problem.block_size}


def decode_chunk(facts: Mapping[str, Any], /, **arrays: np.ndarray) -> Standardized:
    own = {"constant": float(arrays["constant"]), "block_size": int(arrays["block_size"])}
    return observations_from({**facts, **own}, arrays)


def decode_chunk_problem(facts: Mapping[str, Any], /, **arrays: np.ndarray) -> Problem:
    return decode_chunk(facts, **arrays).problem


def without_points(facts: Mapping[str, Any]) -> Standardized:
    """Return the observations of a routed fit as the driver has them, with the units and the options alone."""
    arrays: dict[str, np.ndarray] = dict.fromkeys(DIMENSIONS, np.zeros(0))
    arrays |= dict.fromkeys(("first_row", "rows/point"), np.zeros(0, np.int64))
    arrays |= {"x": np.zeros((0, facts["frame"]["n_features"])), "rows/z": np.zeros((0, 0))}
    return observations_from(facts, {f"{FOLDER}/{name}": array for name, array in arrays.items()})
