"""The stored forms of a fit's options and identity, and the differences between two identities in words."""

import json
from collections.abc import Mapping
from typing import Any

from dcvx._model.identity import CERTIFIED, GammaChoice, Identity, InputNotes
from dcvx._problem.losses import LOSSES
from dcvx._problem.options import Columns, Options
from dcvx._store.schema import Fields

OPTIONS = Fields(
    Options,
    "shape monotonic_cst slope_bounds lipschitz homogeneous value_bounds through loss tau delta linear_features gamma "
    "standardize method block_solver method_options block_size tol max_iter max_time max_points",
    defaults={"value_bounds": None, "through": None, "delta": 1.0},  # A new option needs one too.
)
NOTES = Fields(
    InputNotes, "target_name n_dropped left_out", defaults={"target_name": None, "n_dropped": 0, "left_out": {}}
)
GAMMA_CHOICE = Fields(
    GammaChoice, "gamma gammas cv_errors cv_cut_short", renamed={"cv_errors": "errors", "cv_cut_short": "is_cut_short"}
)

_MAY_CHANGE = ("block_size", "tol", "max_iter", "max_time", "max_points")  # A resumed fit may set these anew.
_DIGESTS = {"digest_of_X": "X", "digest_of_y": "y", "digest_of_weights": "weights"}
_DEFAULTS = {"kind": CERTIFIED, "derived_by": [], "loss": "squared", **OPTIONS.defaults}  # A store may lack these.
_LONGEST_SHOWN = 100  # A message shows no more characters of one value.


def settings_of(options: Options, is_reduced: bool, search: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the options that decide a certified fit's result. A `search` for γ takes the place of γ."""
    settings = {name: value for name, value in OPTIONS.encode(options).items() if name not in _MAY_CHANGE}
    settings["method_options"] = {key: value for key, value in options.method_options.items() if key != "stop"}
    settings["max_points"] = options.max_points if is_reduced else None
    settings["cross_validation"] = search
    if search:
        del settings["gamma"]
    if options.block_size:
        settings["block_size"] = options.block_size
    return settings


def encode_identity(identity: Identity) -> dict[str, Any]:
    return {
        "kind": identity.kind,
        "n_rows": identity.n_rows,
        **identity.columns.facts(),
        **{name: f"{digest:016x}" for name, digest in zip(_DIGESTS, identity.digests, strict=True)},
        **identity.settings,
        "derived_by": list(identity.derived_by),
    }


def decode_identity(stored: Mapping[str, Any]) -> Identity:
    columns = Columns.from_facts(dict(stored))
    not_settings = {"kind", "n_rows", "derived_by", *columns.facts(), *_DIGESTS, *NOTES.names}
    if stored.get("cross_validation"):
        not_settings.update(GAMMA_CHOICE.names)
    return Identity(
        kind=kind_in(stored),
        columns=columns,
        n_rows=stored["n_rows"],
        digests=tuple(int(stored[name], 16) for name in _DIGESTS),
        settings={name: value for name, value in stored.items() if name not in not_settings},
        derived_by=tuple(stored.get("derived_by", ())),
    )


def kind_in(stored_identity: Mapping[str, Any]) -> str:
    return str(stored_identity.get("kind", CERTIFIED))


def encode_origin(notes: InputNotes, choice: GammaChoice | None) -> dict[str, Any]:
    """Return the attributes that stand beside the identity, and that need not match for a fit to resume."""
    return {"notes": NOTES.encode(notes), "gamma_choice": GAMMA_CHOICE.encode(choice) if choice else None}


def decode_notes(attributes: Mapping[str, Any]) -> InputNotes:
    """Read a model's notes from its attributes. Formats 1 and 2 keep them inside the identity."""
    return NOTES.decode(attributes.get("notes") or attributes["identity"])


def decode_gamma_choice(attributes: Mapping[str, Any]) -> GammaChoice | None:
    """Read what cross-validation found, if anything. Formats 1 and 2 keep it inside the identity."""
    if stored := attributes.get("gamma_choice"):
        return GAMMA_CHOICE.decode(stored)
    identity = attributes["identity"]
    return GAMMA_CHOICE.decode(identity | identity["cross_validation"]) if "cv_errors" in identity else None


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Say in words how two encoded identities differ. A setting that `given` leaves open matches any value."""
    there, here = _DEFAULTS | dict(stored), _DEFAULTS | json.loads(json.dumps(given))
    if there["kind"] != here["kind"]:
        return [f"the kind of model is {there['kind']!r} there and {here['kind']!r} here"]
    names = [name for name in here if there.get(name) != here[name]]
    # X is hashed as the fit sees it: with its linear terms last, and with y if the loss keeps rows apart.
    also_change_x = {"linear_features", "loss"}
    if "loss" in here and not LOSSES[here["loss"]].needs_only_means:
        also_change_x.add("digest_of_y")
    if also_change_x.intersection(names):
        names = [name for name in names if name != "digest_of_X"]
    return [_difference(name, there.get(name), here[name]) for name in names]


def _difference(name: str, there: Any, here: Any) -> str:
    """Describe one difference. Of long lists and dictionaries, only the first entry that differs is shown."""
    if name in _DIGESTS:
        return f"the values of {_DIGESTS[name]} differ"
    if type(there) is type(here) and max(len(repr(there)), len(repr(here))) > _LONGEST_SHOWN:
        if isinstance(here, list):
            there, here = dict(enumerate(there)), dict(enumerate(here))
        if isinstance(here, dict):
            for key in here | there:
                if key not in there or key not in here or there[key] != here[key]:
                    return _difference(f"{name}[{key!r}]", there.get(key), here.get(key))
    return f"{name} is {_shortened(there)} there and {_shortened(here)} here"


def _shortened(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
