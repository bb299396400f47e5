"""From the parameters as a user gave them to `Options`, or to an error that names the one at fault."""

import math
import os
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from dcvx._common.errors import unknown
from dcvx._problem.columns import Columns, position_of
from dcvx._problem.losses import LOSSES
from dcvx._problem.options import Options
from dcvx._solvers.methods import AUTOMATIC_METHOD, METHODS
from dcvx._solvers.paper.block_solvers import BLOCK_SOLVERS
from dcvx._solvers.paper.ipm import piqp

_FINEST_TOL = 1e-12  # the bounds themselves are rounded at about this level
_ALCC_OPTIONS = ["inner", "inner_step", "max_inner", "mu", "tau", "alpha_y", "alpha_xi", "c", "kappa"]
_WORDS = {"stop": ("certificate", "paper"), "inner": ("mapg", "apg")}


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_ | Integral) and value in (0, 1)


_RULES: dict[str, tuple[Callable[[Any], Any], str]] = {
    **dict.fromkeys(("standardize", "homogeneous", "verbose"), (_is_flag, "True or False")),
    **dict.fromkeys(
        ("max_iter", "max_points"), (lambda v: v is None or is_count(v), "None or a positive whole number")
    ),
    "gamma": (lambda v: is_number(v) and v >= 0, "a finite number, zero or more"),
    "tol": (lambda v: is_number(v) and _FINEST_TOL <= v < 1, f"a number from {_FINEST_TOL} to below 1"),
    "tau": (lambda v: is_number(v) and 0 < v < 1, "a number between 0 and 1"),
    "lipschitz": (lambda v: v is None or (is_number(v) and v > 0), "None or a positive number"),
    "block_size": (lambda v: is_count(v) or (isinstance(v, str) and v == "auto"), '"auto" or a positive whole number'),
    "max_time": (lambda v: v is None or (is_number(v) and v > 0), "None or positive seconds"),
    "store": (lambda v: v is None or isinstance(v, str | os.PathLike), "a path or URL"),
    "callback": (lambda v: v is None or callable(v), "None or a function"),
    "method_options": (lambda v: v is None or isinstance(v, Mapping), "None or a dict"),
}


def checked_options(given: Mapping[str, Any], columns: Columns) -> Options:
    _check_choice("shape", given["shape"], ("convex", "concave"))
    _check_choice("loss", given["loss"], LOSSES)
    _check_choice("method", given["method"], ("auto", *METHODS))
    _check_choice("block_solver", given["block_solver"], BLOCK_SOLVERS)
    for name, (holds, expected) in _RULES.items():
        require(holds(given[name]), name, given[name], expected)
    if given["loss"] == "squared" and given["tau"] != 0.5:
        raise ValueError('tau is the level of loss="quantile" or loss="expectile", and the loss is "squared".')
    method = AUTOMATIC_METHOD if given["method"] == "auto" else given["method"]

    def optional(kind: Callable[[Any], Any], name: str) -> Any:
        return None if given[name] is None or isinstance(given[name], str) else kind(given[name])

    options = Options(
        shape=given["shape"],
        monotonic_cst=_directions(given["monotonic_cst"], columns),
        slope_bounds=_slope_bounds(given["slope_bounds"], columns),
        lipschitz=optional(float, "lipschitz"),
        homogeneous=bool(given["homogeneous"]),
        loss=given["loss"],
        tau=float(given["tau"]),
        linear_features=columns.linear,
        gamma=float(given["gamma"]),
        standardize=bool(given["standardize"]),
        method=method,
        block_solver=given["block_solver"],
        method_options=_method_options(given, method),
        block_size=optional(int, "block_size"),
        tol=float(given["tol"]),
        max_iter=optional(int, "max_iter"),
        max_time=optional(float, "max_time"),
        max_points=optional(int, "max_points"),
    )
    _check_slopes_exist(options, columns)
    _check_method_can(options)
    return options


def require(holds: Any, name: str, value: Any, expected: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {expected}, not {value!r}.")


def _check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(unknown(option, value, choices))


def _by_convex_feature(given: Any, columns: Columns, option: str, is_free: Callable[[Any], bool]) -> list[Any]:
    """From one value for all, a dict by name, or a list for all columns or for the convex ones. None is unset."""
    if isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        by_position = {position_of(name, columns.names, option): value for name, value in given.items()}
        values = [by_position.get(at) for at in range(columns.count)]
    elif np.ndim(np.asarray(given, object)) == 0:
        return [given] * len(columns.convex)
    elif len(values := list(given)) == len(columns.convex):
        return values
    if len(values) != columns.count:
        raise ValueError(f"{option} has {len(values)} entries, but X has {columns.count} features.")
    for at in columns.linear:
        if values[at] is not None and not is_free(values[at]):
            raise ValueError(f"{option} cannot constrain {columns.labels[at]!r}, which is among the linear_features.")
    return [values[at] for at in columns.convex]


def _directions(given: Any, columns: Columns) -> list[int]:
    directions = _by_convex_feature(given, columns, "monotonic_cst", lambda direction: direction == 0)
    for direction in directions:
        if not (direction is None or (is_number(direction) and direction in (-1, 0, 1))):
            raise ValueError(f"monotonic_cst takes -1, 0 or 1 for a feature, not {direction!r}.")
    return [int(direction or 0) for direction in directions]


def _slope_bounds(given: Any, columns: Columns) -> list[list[float | None]] | None:
    if given is None:
        return None
    require(isinstance(given, tuple | list | np.ndarray) and len(given) == 2, "slope_bounds", given, "(low, high)")
    sides: list[list[float | None]] = []
    for side, free in zip(given, (-math.inf, math.inf), strict=True):
        bounds = _by_convex_feature(side, columns, "slope_bounds", lambda bound: bound in (-math.inf, math.inf))
        for bound in bounds:
            if not (bound is None or is_number(bound) or (isinstance(bound, Real) and bound == free)):
                raise ValueError(f"slope_bounds takes numbers, or None for no bound, not {bound!r}.")
        sides.append([float(bound) if is_number(bound) else None for bound in bounds])
    return sides if any(bound is not None for side in sides for bound in side) else None


def _check_slopes_exist(options: Options, columns: Columns) -> None:
    low, high = options.slope_limits()
    for label, least, most in zip(columns.convex_labels, low, high, strict=True):
        if least > most:
            raise ValueError(
                f"slope_bounds and monotonic_cst leave {label!r} no slope: at least {least:g} and at most {most:g}."
            )
    if options.lipschitz and (norm := math.hypot(*np.clip(0.0, low, high))) >= options.lipschitz:
        raise ValueError(f"lipschitz must be above {norm:g}, the least norm of a slope within slope_bounds.")


def _check_method_can(options: Options) -> None:
    solvers = {"method": options.method}
    if METHODS[options.method].is_decomposed:
        solvers["block_solver"] = options.block_solver
    elif options.block_solver != AUTOMATIC_METHOD:
        raise ValueError(
            f'method={options.method!r} has no blocks to solve. block_solver is for "papg" and "dual-ascent".'
        )
    for role, solver in solvers.items():
        for model in options.models:
            if model not in METHODS[solver].models:
                what = f"loss={options.loss!r}" if model == "loss" else model
                raise ValueError(f"{role}={solver!r} cannot fit with {what}. The default {role} can.")
        if solver == "ipm":
            piqp()


def _method_options(given: Mapping[str, Any], method: str) -> dict[str, Any]:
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
            require(_is_flag(value), name, value, "True or False")
            options[name] = bool(value)
        else:
            least = 1 if name == "c" else 0
            require(is_number(value) and value > least, name, value, f"a finite number above {least}")
            options[name] = float(value)
    if "b_theta" in options and not options.get("as_printed"):
        raise ValueError("b_theta is the radius of Q₂, which only as_printed=True has.")
    if options.get("stop") == "paper" and given["gamma"] == 0:
        raise ValueError("The paper's stopping rule is for a fixed gamma above zero.")
    return options
