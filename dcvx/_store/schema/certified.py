"""The stored form of a certified fit: its points, its planes, its results by row, its report, its history and θ."""

import numpy as np

from dcvx._common.events import Report
from dcvx._kernels.linalg import pad_columns
from dcvx._model.facts import RowScore
from dcvx._model.model import Model
from dcvx._model.routed import RoutedModel
from dcvx._problem.points import Sample
from dcvx._problem.standardize import Standardized
from dcvx._problem.theta import AbsentTheta, Theta, TiledTheta
from dcvx._problem.variables import NO_FIT, Fit
from dcvx._store.files import TemporaryFolder
from dcvx._store.generations import StoredGeneration
from dcvx._store.multipliers import StoredTheta, generation_of
from dcvx._store.schema import Contents, Fields
from dcvx._store.schema.checkpoint import RECORD
from dcvx._store.schema.identity import (
    OPTIONS,
    decode_gamma_choice,
    decode_identity,
    decode_notes,
    encode_identity,
    encode_origin,
)
from dcvx._store.schema.observations import arrays_of, facts_of, observations_from
from dcvx._store.schema.parts import decode_tiles, encode_tiles

REPORT = Fields(
    Report,
    "status objective lower_bound gap n_iter method gamma seconds n_rows n_points reduced block_size gamma_zero "
    "loss_lower_bound",
    defaults={"gamma_zero": "", "loss_lower_bound": 0.0},
)
_ROW_SCORE = Fields(RowScore, "mean_squared_error variance noise sampled", renamed={"mean_squared_error": "error"})
_SAMPLE = Fields(Sample, "sample/x sample/y sample/weight", renamed={"sample/x": "X"})

# These are public too, as variables of `to_xarray()`. A stored result lists those that it has.
HISTORY = (*RECORD.names, "normalized_duality_gap", "normalized_infeasibility")
DIMENSIONS = {
    "planes/values": ["point"],
    "planes/slopes": ["point", "varying_feature"],
    "planes/coef": ["direction"],
    "planes/kept": ["plane"],
    "planes/of_row": ["row"],
    "sample/x": ["sampled_row", "column"],
    "sample/y": ["sampled_row"],
    "sample/weight": ["sampled_row"],
    "fitted": ["row"],
    "slopes": ["row", "feature"],
    **{name: ["iteration"] for name in HISTORY},
}
_BY_POINT = ("point_x", "point_y", "point_weight", "point_fitted", "point_slopes")
# xarray shows these, and they can differ between two results of one fit.
AT_ROOT = ("fitted", "slopes", *_BY_POINT, "coef", "iteration", *HISTORY)


def encode(model: Model) -> Contents:
    result, arrays = encode_result(model)
    attributes = {"identity": encode_identity(model.identity), "observations": facts_of(model.data), "result": result}
    attributes |= encode_origin(model.notes, model.gamma_choice)
    return Contents(attributes, {**arrays_of(model.data), **arrays}).including("theta", _encode_theta(model.theta))


def decode(contents: Contents) -> Model:
    data = observations_from(contents.attributes["observations"], contents.arrays)
    return decode_result(contents, data, _decode_theta(contents.included("theta"), data.problem.block_size))


def encode_result(model: Model) -> Contents:
    """Encode all but the observations and θ, which a store holds from early in the fit."""
    is_routed = isinstance(model, RoutedModel)  # Then its planes and its results by row are parts.
    arrays: dict[str, np.ndarray] = {"planes/coef": model.coef}
    if not is_routed:
        arrays |= {"planes/values": model.fit.values, "planes/slopes": model.fit.slopes[:, : model.data.problem.n]}
    history = {name: model.history[name] for name in HISTORY if name in model.history}
    if model.kept is not None:
        arrays["planes/kept"] = model.kept
    if model.holds_rows and not is_routed:
        arrays["fitted"] = model.fitted
        arrays |= {"slopes": model.slopes} if model.plane_of_row is None else {"planes/of_row": model.plane_of_row}
    if model.row_sample:
        arrays |= _SAMPLE.encode(model.row_sample)
    attributes = {
        "compressed": model.kept is not None,
        "smoothing": model.smoothing,
        "report": REPORT.encode(model.report),
        "options": OPTIONS.encode(model.options),
        "history": list(history),
        "holds_rows": "fitted" in arrays,
        "holds_plane_of_row": "planes/of_row" in arrays,
        "holds_sample": model.row_sample is not None,
    }
    if model.row_score:
        attributes["row_score"] = _ROW_SCORE.encode(model.row_score)
    return Contents(attributes, arrays | history)


def decode_result(contents: Contents, data: Standardized, theta: Theta) -> Model:
    attributes, arrays = contents
    result = attributes["result"]
    return Model(
        row_score=_ROW_SCORE.decode(result["row_score"]) if result.get("row_score") else None,
        row_sample=_SAMPLE.decode(arrays) if result.get("holds_sample") else None,
        identity=decode_identity(attributes["identity"]),
        notes=decode_notes(attributes),
        gamma_choice=decode_gamma_choice(attributes),
        options=OPTIONS.decode(result["options"]),
        data=data,
        fit=NO_FIT if data.chunks else Fit(arrays["planes/values"], pad_columns(arrays["planes/slopes"])),
        coef=arrays["planes/coef"],
        kept=arrays["planes/kept"] if result["compressed"] else None,
        smoothing=result["smoothing"],
        theta=theta,
        fitted=arrays["fitted"] if result["holds_rows"] else None,
        slopes=arrays["slopes"] if result["holds_rows"] and not result.get("holds_plane_of_row") else None,
        plane_of_row=arrays["planes/of_row"] if result.get("holds_plane_of_row") else None,
        report=REPORT.decode(result["report"]),
        history={name: arrays[name] for name in result["history"]},
    )


def _encode_theta(theta: Theta) -> Contents:
    """Encode θ for a pickle. If it is in a store it may be larger than memory, so only its place there is kept."""
    if (generation := generation_of(theta)) and not isinstance(generation.url, TemporaryFolder):
        return Contents({"store": generation.url, "name": generation.name}, {})
    return Contents({}, {} if isinstance(theta, AbsentTheta) else encode_tiles(theta.tiles()))


def _decode_theta(contents: Contents, block_size: int) -> Theta:
    if place := contents.attributes:
        return StoredTheta(StoredGeneration(place["store"], place["name"]), block_size)
    return TiledTheta.of(block_size, decode_tiles(contents.arrays).items()) if contents.arrays else AbsentTheta()
