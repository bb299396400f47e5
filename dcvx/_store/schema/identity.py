"""What makes a fit the same fit, so that it may carry on from a store.

A store's identity also holds what need not match: `target_name`, `n_dropped`, and what cross-validation found
(`gamma`, `cv_errors` and `cv_cut_short`).

The options of a certified fit. A new one is a line such as `Field("name", default=None)`.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from dcvx._problem.losses import LOSSES
from dcvx._problem.options import Columns, Options
from dcvx._store.schema.contents import Field, Fields

OPTIONS = Fields(
    Options,
    [
        Field("shape"),
        Field("monotonic_cst"),
        Field("slope_bounds"),
        Field("lipschitz"),
        Field("homogeneous"),
        Field("value_bounds", default=None),
        Field("through", default=None),
        Field("loss"),
        Field("tau"),
        Field("delta", default=1.0),
        Field("linear_features"),
        Field("gamma"),
        Field("standardize"),
        Field("method"),
        Field("block_solver"),
        Field("method_options"),
        Field("block_size"),
        Field("tol"),
        Field("max_iter"),
        Field("max_time"),
        Field("max_points"),
    ],
)


_MAY_CHANGE = ("block_size", "tol", "max_iter", "max_time", "max_points")
_LONGEST_SHOWN = 100  # characters of a list
_DIGESTS = {"digest_of_X": "X", "digest_of_y": "y", "digest_of_weights": "weights"}


def identity_of_data(columns: Columns, n_rows: int, digests: Sequence[int]) -> dict[str, Any]:
    named = {key: f"{digest:016x}" for key, digest in zip(_DIGESTS, digests, strict=True)}
    return {"n_rows": n_rows, **columns.facts(), **named}


def identity_of_options(options: Options, is_reduced: bool, search: Mapping[str, Any] | None) -> dict[str, Any]:
    identity = {name: value for name, value in OPTIONS.encode(options).items() if name not in _MAY_CHANGE}
    identity |= {
        "method_options": {key: value for key, value in options.method_options.items() if key != "stop"},
        "max_points": options.max_points if is_reduced else None,
        "cross_validation": search,
        "derived_by": [],
    }
    if search:
        del identity["gamma"]
    if options.block_size:
        identity["block_size"] = options.block_size
    return identity


def kind_in(identity: Mapping[str, Any]) -> str:
    return str(identity.get("kind", "certified"))


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """In words. What `given` leaves open is none."""
    if kind_in(stored) != kind_in(given):
        return [f"the kind of model is {kind_in(stored)!r} there and {kind_in(given)!r} here"]
    defaults = OPTIONS.defaults if given else {}  # for the options that an earlier release did not have
    there, here = ({**defaults, **json.loads(json.dumps(identity))} for identity in (stored, given))
    keys = [key for key in here if there.get(key) != here[key]]
    # X is digested as the fit sees it: with its linear terms last, and with y if the loss is not the squared one.
    also_in_x = {"linear_features", "loss"}
    if "loss" in here and not LOSSES[here["loss"]].needs_only_means:
        also_in_x.add("digest_of_y")
    return [
        f"the values of {_DIGESTS[key]} differ" if key in _DIGESTS else _difference(key, there.get(key), here[key])
        for key in keys
        if key != "digest_of_X" or not also_in_x.intersection(keys)
    ]


def _difference(name: str, there: Any, here: Any) -> str:
    """Of long lists and dictionaries, only the first entry that differs."""
    if type(there) is type(here) and max(len(repr(there)), len(repr(here))) > _LONGEST_SHOWN:
        if isinstance(here, list):
            there, here = dict(enumerate(there)), dict(enumerate(here))
        if isinstance(here, dict):
            key = next(key for key in here | there if (key in there, there.get(key)) != (key in here, here.get(key)))
            return _difference(f"{name}[{key!r}]", there.get(key), here.get(key))
    was, now = (text[:_LONGEST_SHOWN] + "..." * (len(text) > _LONGEST_SHOWN) for text in map(repr, (there, here)))
    return f"{name} is {was} there and {now} here"
