"""Convex regression at scale on Dask and zarr, with a certified answer.

The names in `__all__` are the whole public interface. Modules that start with an underscore may change.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcvx import paper, plot
    from dcvx._cluster import local_cluster
    from dcvx._common.errors import ClusterError, FitWarning, StoreError
    from dcvx._common.events import Progress, Report
    from dcvx._estimators import (
        ConvexEnsemble,
        ConvexRegressor,
        ConvexRegressorCV,
        MaxAffineRegressor,
        StochasticFrontier,
        load,
    )
    from dcvx._store.models import read_multipliers

__version__ = "0.2.0"
__all__ = [
    "ClusterError",
    "ConvexEnsemble",
    "ConvexRegressor",
    "ConvexRegressorCV",
    "FitWarning",
    "MaxAffineRegressor",
    "Progress",
    "Report",
    "StochasticFrontier",
    "StoreError",
    "load",
    "local_cluster",
    "paper",
    "plot",
    "read_multipliers",
]

# Importing the stack takes seconds, which `dcvx --help` should not wait for. The rest are in `_estimators`.
_HOMES = {
    "_cluster": ["local_cluster"],
    "_common.errors": ["ClusterError", "FitWarning", "StoreError"],
    "_common.events": ["Progress", "Report"],
    "_store.models": ["read_multipliers"],
}

# Pickles of the store formats 1 and 2 look for Report, Progress, StoreError and FitWarning in these modules.
sys.modules.update(dict.fromkeys(["dcvx._report", "dcvx._errors", "dcvx._common.hints"], sys.modules[__name__]))


def __getattr__(name: str) -> Any:
    if name in ("paper", "plot"):
        return import_module(f"dcvx.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'dcvx' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), "_estimators")
    return getattr(import_module(f"dcvx.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
