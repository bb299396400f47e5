"""The parameters of a certified fit become `Options` here, or an error that names the one at fault."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dcvx._common.errors import InputError, unknown
from dcvx._model.model import Model
from dcvx._parameters.checks import Rule, check_choice, check_rules, is_count, is_flag, is_number, require
from dcvx._parameters.shape import Shape, checked_through, checked_value_bounds
from dcvx._problem.losses import LOSSES
from dcvx._problem.options import Columns, Options
from dcvx._solvers.methods import DEFAULT_METHOD, METHODS, solver_for
from dcvx._solvers.paper.dense_papg import BLOCK_SOLVERS
from dcvx._solvers.paper.whole import piqp

_FINEST_TOL = 1e-12  # The bounds themselves are rounded at about this level.
_ALCC_OPTIONS = ["inner", "inner_step", "max_inner", "mu", "tau", "alpha_y", "alpha_xi", "c", "kappa"]
_WORDS = {"stop": ("certificate", "paper"), "inner": ("mapg", "apg")}

# These are the defaults of `ConvexRegressor`, which the command needs without importing scikit-learn.
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("monotonic_cst", "slope_bounds", "lipschitz", "value_bounds", "through", "linear_features")),
    **dict.fromkeys(("method_options", "max_iter", "max_time", "max_points", "store", "callback")),
    "shape": "convex",
    "homogeneous": False,
    "loss": "squared",
    "tau": 0.5,
    "delta": 1.0,
    "gamma": 1e-3,
    "standardize": True,
    "method": "auto",
    "block_solver": DEFAULT_METHOD,
    "block_size": "auto",
    "tol": 1e-4,
    "verbose": False,
}
_RULES: dict[str, Rule] = {
    **dict.fromkeys(("standardize", "homogeneous"), (is_flag, "True or False")),
    **dict.fromkeys(
        ("max_iter", "max_points"), (lambda v: v is None or is_count(v), "None or a positive whole number")
    ),
    "gamma": (lambda v: is_number(v) and v >= 0, "a finite number, zero or more"),
    "tol": (lambda v: is_number(v) and _FINEST_TOL <= v < 1, f"a number from {_FINEST_TOL} to below 1"),
    "tau": (lambda v: is_number(v) and 0 <= v <= 1, "a number from 0 to 1 (several levels need a fit each)"),
    "delta": (lambda v: is_number(v) and v > 0, "a positive number"),
    "lipschitz": (lambda v: v is None or (is_number(v) and v > 0), "None or a positive number"),
    "block_size": (lambda v: is_count(v) or (isinstance(v, str) and v == "auto"), '"auto" or a positive whole number'),
    "method_options": (lambda v: v is None or isinstance(v, Mapping), "None or a dict"),
}


def checked_options(given: Mapping[str, Any], columns: Columns) -> Options:
    shape = Shape.checked(given, columns)
    check_choice("loss", given["loss"], LOSSES)
    check_choice("method", given["method"], ("auto", *METHODS))
    check_choice("block_solver", given["block_solver"], BLOCK_SOLVERS)
    check_rules(given, _RULES)
    check_loss_parameters(given)
    method = DEFAULT_METHOD if given["method"] == "auto" else given["method"]

    def optional(kind: Callable[[Any], Any], name: str) -> Any:
        return None if given[name] is None or isinstance(given[name], str) else kind(given[name])

    options = Options(
        shape=shape.shape,
        monotonic_cst=shape.monotonic_cst,
        slope_bounds=shape.slope_bounds,
        lipschitz=optional(float, "lipschitz"),
        homogeneous=bool(given["homogeneous"]),
        value_bounds=checked_value_bounds(given["value_bounds"]),
        through=checked_through(given["through"], columns),
        loss=given["loss"],
        tau=float(given["tau"]),
        delta=float(given["delta"]),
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
    if options.lipschitz and (norm := math.hypot(*np.clip(0.0, *shape.slope_limits()))) >= options.lipschitz:
        raise InputError(f"lipschitz must be above {norm:g}, the least norm of a slope within slope_bounds.")
    _check_envelope(options)
    _check_method_can(options)
    return options


def parameters_of(model: Model) -> dict[str, Any]:
    """Give the parameters with which an estimator would fit this model."""
    options = model.options
    return (
        vars(options)
        | Shape(options.shape, options.monotonic_cst, options.slope_bounds).parameters(model.columns)
        | {"block_size": options.block_size or "auto", "method_options": options.method_options or None}
    )


def check_loss_parameters(given: Mapping[str, Any]) -> None:
    """Refuse a parameter that the loss has no use for, since it would be ignored in silence."""
    for name in ("tau", "delta"):
        users = [loss for loss, kind in LOSSES.items() if name in kind.of(given).parameters]
        if given[name] != DEFAULTS[name] and given["loss"] not in users:
            losses = " or ".join(f'loss="{loss}"' for loss in users)
            raise InputError(f'{name} is the level of {losses}, and the loss is "{given["loss"]}".')


def _check_envelope(options: Options) -> None:
    """Refuse what cannot go with a `tau` of 0 or 1."""
    if options.tau not in (0, 1):
        return
    if not options.loss_function.kept_side:
        raise InputError('The tau of an expectile must be between 0 and 1. For an envelope, use loss="quantile".')
    if options.linear_features and options.constraints:
        raise InputError(
            f"An envelope (tau={options.tau:g}) cannot have both linear_features and {options.constraints[0].name}."
        )


def _check_method_can(options: Options) -> None:
    """Refuse a model that the method or its block solver cannot fit."""
    solvers = {"method": options.method}
    if METHODS[options.method].is_decomposed:
        solvers["block_solver"] = options.block_solver
    elif options.block_solver != DEFAULT_METHOD:
        raise InputError(
            f'method={options.method!r} has no blocks to solve. block_solver is for "papg" and "dual-ascent".'
        )
    for role, solver in solvers.items():
        for model in METHODS[solver].refused(options):
            what = f"loss={options.loss!r}" if model == "loss" else model
            raise InputError(f"{role}={solver!r} cannot fit with {what}. The default {role} can.")
        if solver == "ipm":
            piqp()  # This fails with advice if the package is missing.
    for model in solver_for(options).refused(options):
        raise InputError(f"as_printed cannot fit with {model}. Without it, method={options.method!r} can.")


def _method_options(given: Mapping[str, Any], method: str) -> dict[str, Any]:
    options, known = dict(given["method_options"] or {}), ["stop"]
    if METHODS[method].is_decomposed:
        known += ["as_printed", "b_theta"]
    if "alcc" in (method, given["block_solver"]):
        known += _ALCC_OPTIONS
    if method == "subgradient":
        known += ["step"]
    for name, value in options.items():
        if name not in known:
            raise InputError(unknown(f"entry in the method_options of {method!r}:", name, known))
        if name in _WORDS:
            check_choice(name, value, _WORDS[name])
        elif name == "as_printed":
            require(is_flag(value), name, value, "True or False")
            options[name] = bool(value)
        else:
            least = 1 if name == "c" else 0
            require(is_number(value) and value > least, name, value, f"a finite number above {least}")
            options[name] = float(value)
    if "b_theta" in options and not options.get("as_printed"):
        raise InputError("b_theta is the radius of Q₂, which only as_printed=True has.")
    if options.get("stop") == "paper" and given["gamma"] == 0:
        raise InputError("The paper's stopping rule is for a fixed gamma above zero.")
    return options
