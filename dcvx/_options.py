"""The estimator's parameters, checked and in one plain form."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from dcvx._errors import unknown
from dcvx._solvers.block import BLOCK_SOLVERS
from dcvx._solvers.ipm import piqp
from dcvx._solvers.methods import AUTOMATIC_METHOD, METHODS
from dcvx._solvers.tuning import Tuning

_FINEST_TOL = 1e-12  # the bounds themselves are rounded at about this level
_ALCC_OPTIONS = ["inner", "inner_step", "max_inner", "mu", "tau", "alpha_y", "alpha_xi", "c", "kappa"]
_WORDS = {"stop": ("certificate", "paper"), "inner": ("mapg", "apg")}


@dataclass(frozen=True)
class Options:
    shape: str
    monotonic_cst: list[int]  # one for each feature
    gamma: float
    standardize: bool
    method: str  # never "auto"
    block_solver: str
    block_size: int | None  # None to choose
    tol: float
    max_iter: int | None
    max_time: float | None
    max_points: int | None
    method_options: dict[str, Any]

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.block_solver, **self.method_options)


def checked_options(given: Mapping[str, Any], n_features: int, names: list[str] | None) -> Options:
    _check_choice("shape", given["shape"], ("convex", "concave"))
    _check_choice("method", given["method"], ("auto", *METHODS))
    _check_choice("block_solver", given["block_solver"], BLOCK_SOLVERS)
    for flag in ("standardize", "verbose"):
        _require(isinstance(given[flag], bool | np.bool_) or given[flag] in (0, 1), given, flag, "True or False")
    gamma, tol, size, max_iter, max_time = (given[k] for k in ("gamma", "tol", "block_size", "max_iter", "max_time"))
    _require(_is_number(gamma) and gamma >= 0, given, "gamma", "a finite number, zero or more")
    _require(_is_number(tol) and _FINEST_TOL <= tol < 1, given, "tol", f"a number from {_FINEST_TOL} to below 1")
    automatic = isinstance(size, str) and size == "auto"
    _require(automatic or _is_count(size), given, "block_size", '"auto" or a positive whole number')
    for limit in ("max_iter", "max_points"):
        _require(given[limit] is None or _is_count(given[limit]), given, limit, "None or a positive whole number")
    _require(
        max_time is None or (_is_number(max_time) and max_time > 0),
        given,
        "max_time",
        "None or positive seconds",
    )
    _require(
        given["store"] is None or isinstance(given["store"], str | os.PathLike),
        given,
        "store",
        "a path or URL",
    )
    _require(given["callback"] is None or callable(given["callback"]), given, "callback", "None or a function")
    method = AUTOMATIC_METHOD if given["method"] == "auto" else given["method"]
    if given["block_solver"] != "alcc-newton" and not METHODS[method].is_decomposed:
        raise ValueError(f'method={method!r} has no blocks to solve. block_solver is for "papg" and "dual-ascent".')
    if "ipm" in (method, given["block_solver"]):
        piqp()
    return Options(
        shape=given["shape"],
        monotonic_cst=_directions(given["monotonic_cst"], n_features, names),
        gamma=float(gamma),
        standardize=bool(given["standardize"]),
        method=method,
        block_solver=given["block_solver"],
        block_size=None if automatic else int(size),
        tol=float(tol),
        max_iter=None if max_iter is None else int(max_iter),
        max_time=None if max_time is None else float(max_time),
        max_points=None if given["max_points"] is None else int(given["max_points"]),
        method_options=_method_options(given, method),
    )


def _method_options(given: Mapping[str, Any], method: str) -> dict[str, Any]:
    _require(isinstance(given["method_options"], Mapping | None), given, "method_options", "None or a dict")
    options, known = dict(given["method_options"] or {}), ["stop"]
    known += ["as_printed", "b_theta"] if METHODS[method].is_decomposed else []
    known += _ALCC_OPTIONS if "alcc" in (method, given["block_solver"]) else []
    known += ["step"] if method == "subgradient" else []
    for name, value in options.items():
        if name not in known:
            raise ValueError(unknown(f"entry in the method_options of {method!r}:", name, known))
        if name in _WORDS:
            _check_choice(name, value, _WORDS[name])
        elif name == "as_printed":
            _require(isinstance(value, bool | np.bool_), options, name, "True or False")
            options[name] = bool(value)
        else:
            least = 1 if name == "c" else 0
            _require(_is_number(value) and value > least, options, name, f"a finite number above {least}")
            options[name] = float(value)
    if "b_theta" in options and not options.get("as_printed"):
        raise ValueError("b_theta is the radius of Q₂, which only as_printed=True has.")
    if options.get("stop") == "paper" and given["gamma"] == 0:
        raise ValueError("The paper's stopping rule is for a fixed gamma above zero.")
    return options


def _directions(given: Any, n_features: int, names: list[str] | None) -> list[int]:
    if isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        if names is None:
            raise ValueError("monotonic_cst is a dict by name, but X has no column names. Give a list instead.")
        for name in given:
            if name not in names:
                raise ValueError(unknown("column in monotonic_cst", name, names))
        directions = [given.get(name, 0) for name in names]
    elif np.ndim(given) == 0:
        directions = [0 if given is None else given] * n_features
    else:
        directions = list(given)
    if len(directions) != n_features:
        raise ValueError(f"monotonic_cst has {len(directions)} entries, but X has {n_features} features.")
    for direction in directions:
        if not (_is_number(direction) and direction in (-1, 0, 1)):
            raise ValueError(f"monotonic_cst takes -1, 0 or 1 for a feature, not {direction!r}.")
    return [int(direction) for direction in directions]


def _check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(unknown(option, value, choices))


def _require(holds: Any, given: Mapping[str, Any], option: str, expected: str) -> None:
    if not holds:
        raise ValueError(f"{option} must be {expected}, not {given[option]!r}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0
