"""Loading the pickles of store format 1, which hold the private objects of their release.

Those classes are gone. Empty stand-ins take their state while the pickle loads, and `migrated` then puts that state
into today's schema. Every name here is that release's own, and has nothing to do with today's classes.
A module that still exists must not use one of its old names again, since the pickle would then find that class.
"""

import sys
from collections import namedtuple
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from dcvx._problem.theta import ListedTheta
from dcvx._store.schema import Contents
from dcvx._store.schema.certified import REPORT
from dcvx._store.schema.parts import ENTRIES, LISTS, encode_tiles

_MODULES = (
    *("_columns", "_frame", "_kept_lists", "_losses", "_options", "_points", "_problem", "_slopes", "_standardize"),
    *("_surface", "_theta", "_working_set", "_ingest.by_row", "_ingest.rows", "_io.lazy", "_store.generations"),
)
_TUPLES = {
    "DenseGeneration": "url name block_size receipts",
    "Fit": "values slopes",
    "Receipt": "start stop entries name checksum",
    "SlopeSet": "low high shape",
    "Standardized": "problem frame X first_row",
    "Tile": "position value",
    "Units": "x y weight degree",
}


def accept_old_pickles() -> None:
    """Arrange for the stand-ins to appear once `dcvx._model.Model` is looked up, as such a pickle does first."""

    def first_name(name: str) -> type:
        if name == "Model":
            for module in _MODULES:
                _module(f"dcvx.{module}").__getattr__ = _stand_in  # type: ignore[method-assign]
            return _stand_in(name)
        raise AttributeError(f"module 'dcvx._model' has no attribute {name!r}")

    import_module("dcvx._model").__getattr__ = first_name  # type: ignore[method-assign]


def migrated(model: Any) -> Contents:
    """Put an old model into the schema. Results by row that are Dask arrays are left out, as a store leaves them."""
    problem, frame, X, first_row = model.data
    rows, holds_rows = problem.row_loss, isinstance(model.fitted, np.ndarray)
    arrays = {
        "observations/x": X,
        "observations/y": problem.target,
        "observations/weight": problem.weight,
        "observations/first_row": first_row,
        **{f"observations/rows/{name}": getattr(rows, name) for name in ("point", "target", "weight", "z") if rows},
        "planes/values": model.fit.values,
        "planes/slopes": model.fit.slopes[:, : problem.n],
        "planes/coef": model.coef,
        "planes/kept": model.kept,
        "fitted": model.fitted,
        "slopes": model.slopes,
        **model.history,
    }
    observations = {
        "frame": {name: np.asarray(value).tolist() for name, value in vars(frame).items()},
        "slope_set": [[repr(value) for value in part[: problem.n].tolist()] for part in problem.slope_set],
        "homogeneous": problem.is_homogeneous,
        "row_loss": rows and {"kind": type(rows.loss).__name__.lower(), "tau": rows.loss.tau},
        "gamma": problem.gamma,
        "constant": problem.constant,
        "block_size": problem.block_size,
    }
    result = {
        "compressed": model.kept is not None,
        "smoothing": model.smoothing,
        "report": REPORT.encode(model.report),
        "options": vars(model.options),
        "history": list(model.history),
        "holds_rows": holds_rows,
    }
    attributes = {"identity": model.identity, "observations": observations, "result": result}
    return Contents(attributes, arrays).including("theta", _migrated_theta(model.theta))


def _migrated_theta(theta: Any) -> Contents:
    """Encode an old θ, which was in a store, in lists, in tiles, or absent."""
    if hasattr(theta, "url"):
        return Contents({"store": theta.url, "name": theta.name}, {})
    if hasattr(theta, "_lists"):
        return Contents({}, encode_tiles(ListedTheta(LISTS.decode(vars(theta._lists)), theta.block_size).tiles()))
    if hasattr(theta, "receipts"):
        tiles = ((pair, ENTRIES.decode(tile._asdict())) for pair, tile in theta.receipts.items())
        return Contents({}, encode_tiles(tiles))
    return Contents({}, {})


def _module(name: str) -> ModuleType:
    """Import a module, or make an empty one if it no longer exists."""
    try:
        return import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))


def _stand_in(name: str) -> type:
    """Make an empty class in the place of any class or private function that an old pickle names."""
    if name.islower() and (name.startswith("__") or not name.startswith("_")):
        raise AttributeError(name)
    return namedtuple(name, _TUPLES[name]) if name in _TUPLES else type(name, (), {})
