"""The loop's records in the user's units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._solvers.loop import Record


def history_of(records: Sequence[Record], problem: Problem, gamma: float) -> dict[str, Floats]:
    return in_user_units(Record(*np.reshape(records, (-1, len(Record._fields))).T), problem, gamma)


def in_user_units(record: Record, problem: Problem, gamma: float) -> dict[str, Any]:
    """Of one iteration, or of a record whose fields are whole columns. `gamma` is the user's."""
    columns = record._asdict()
    for name in ("objective", "lower_bound", "loss", "duality_gap"):
        columns[name] = columns[name] * problem.units.objective
    return columns | {
        "working_set": np.int64(record.working_set),
        "gamma": record.gamma * 0 + gamma if gamma else record.gamma,
        "infeasibility": record.infeasibility * problem.units.y,
        "normalized_duality_gap": columns["duality_gap"] / problem.n_pairs,
        "normalized_infeasibility": record.infeasibility * problem.units.y / math.sqrt(problem.n_pairs),
    }
