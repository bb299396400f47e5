"""The stored form of a checkpoint. Each entry has a path, and is an array, a number, a θ or a list of parts.

The bounds and the history are the same for every method. What is under `solver/` depends on the checkpoint's kind.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcvx._certificate.bounds import Bounds
from dcvx._common.parts import HeldPart, Part
from dcvx._dataflow.chunks import ByChunk
from dcvx._problem.datafits import LossState
from dcvx._problem.theta import ShardedLists, Theta
from dcvx._problem.variables import NO_COEF, NO_FIT, Fit
from dcvx._solvers.loop import Checkpoint, Record
from dcvx._solvers.newton.alcc_newton import NewtonSnapshot
from dcvx._solvers.newton.descent import State
from dcvx._solvers.paper.dense_papg import DenseSnapshot
from dcvx._solvers.paper.dual_step import DenseDualPoint
from dcvx._solvers.paper.whole import WholeSnapshot
from dcvx._solvers.papg import papg
from dcvx._solvers.papg.column import ChunkColumns, ColumnTheta
from dcvx._solvers.papg.consensus import Totals
from dcvx._solvers.solver import Snapshot
from dcvx._store.schema import Fields
from dcvx._store.schema.parts import FIT, LISTS

Entries = Mapping[str, Any]  # A nested one is stored under a path.

CHECKPOINTS = "checkpoints"  # This is their folder.
NEWTON, COLUMNS, PAPERS_SPLIT, WHOLE = "alcc-newton", "columns", "papers-split", "whole"  # These are their kinds.
PART_KINDS = {"columns": ChunkColumns, "totals": Totals, "fit": Fit}  # A list of parts has a path that ends so.

# The history is a table, whose columns are these fields in this order.
RECORD = Fields(Record, "seconds gamma objective lower_bound gap loss duality_gap infeasibility working_set")
_COUNTERS = Fields(papg.Counters, "t iteration rounds next_sweep since_best infeasibility")
_LOSS_STATE = Fields(LossState, "coef loss_slopes value_multipliers", defaults={"value_multipliers": NO_COEF})
_DUAL_POINT = Fields(DenseDualPoint, "theta scale net pull floor", renamed={"net": "grad_y", "pull": "grad_xi"})


class _Form(NamedTuple):
    """How one class of snapshot is stored, apart from its γ."""

    snapshot: type
    encode: Callable[[Any], Entries]
    decode: Callable[[float, Entries], Snapshot]


def kind_of(checkpoint: Checkpoint) -> str:
    return next(kind for kind, form in _FORMS.items() if type(checkpoint.solver) is form.snapshot)


def stored_kind(pointer: Mapping[str, Any], method: str) -> str:
    """Return the kind that a checkpoint's pointer names. In formats 1 and 2 it follows from the fit's method."""
    if "kind" in pointer:
        return str(pointer["kind"])
    if method in ("papg", "dual-ascent"):
        return COLUMNS if "solver/current/columns" in pointer["theta"] else PAPERS_SPLIT
    return NEWTON if method == "alcc-newton" else WHOLE


class Encoded(NamedTuple):
    """The entries of a checkpoint by their paths."""

    arrays: dict[str, Any]
    thetas: dict[str, Theta]
    parts: dict[str, Sequence[Part[Any]]]


def encode_checkpoint(checkpoint: Checkpoint) -> Encoded:
    bounds, snapshot = checkpoint.bounds, checkpoint.solver
    nested = {
        "gamma": checkpoint.gamma,
        "solver": {"gamma": snapshot.gamma, **_FORMS[kind_of(checkpoint)].encode(snapshot)},
        **({"fit": bounds.fit_by_chunk} if bounds.fit_by_chunk else FIT.encode(bounds.fit)),
        "coef": bounds.coef,
        "objective": bounds.objective,
        **({"columns": bounds.theta.parts} if isinstance(bounds.theta, ColumnTheta) else {"theta": bounds.theta}),
        "lower_bound": bounds.lower_bound,
        "history": np.array([list(RECORD.encode(record).values()) for record in checkpoint.history]),
    }
    encoded = Encoded({}, {}, {})
    for path, value in _by_path(nested):
        if path.rpartition("/")[2] in PART_KINDS:
            encoded.parts[path] = value
        else:
            (encoded.thetas if isinstance(value, Theta) else encoded.arrays)[path] = value
    return encoded


def decode_checkpoint(kind: str, by_path: Mapping[str, Any], block_size: int) -> Checkpoint:
    as_theta = {path: ColumnTheta(block_size, ByChunk(by_path[path])) for path in by_path if path.endswith("columns")}
    stored = _nested({**by_path, **as_theta})
    theta, fit = stored.get("columns") or stored["theta"], NO_FIT if "fit" in stored else FIT.decode(stored)
    proved = float(stored["objective"]), theta, float(stored["lower_bound"])
    return Checkpoint(
        gamma=float(stored["gamma"]),
        solver=_FORMS[kind].decode(float(stored["solver"]["gamma"]), stored["solver"]),
        bounds=Bounds(fit, stored["coef"], *proved, stored.get("fit", ())),
        history=[RECORD.decode(dict(zip(RECORD.names, row, strict=True))) for row in stored["history"].tolist()],
    )


def _by_path(nested: Entries, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nested.items():
        if isinstance(value, Mapping):
            yield from _by_path(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value


def _nested(by_path: Mapping[str, Any]) -> Entries:
    nested: dict[str, Any] = {}
    for path, value in by_path.items():
        *parents, last = path.split("/")
        level = nested
        for parent in parents:
            level = level.setdefault(parent, {})
        level[last] = value
    return nested


def _newton_from(gamma: float, stored: Entries) -> NewtonSnapshot:
    lists = stored["lists"] if "lists" in stored else LISTS.decode(stored)
    return NewtonSnapshot(gamma, FIT.decode(stored), lists, float(stored["sigma"]), _LOSS_STATE.decode(stored))


def _by_columns(snapshot: papg.PapgSnapshot) -> Entries:
    return {
        "current": {"columns": snapshot.current.columns.parts, "slope_term": snapshot.current.slope_term},
        "best": {"columns": snapshot.best.columns.parts, "slope_term": snapshot.best.slope_term},
        "counters": _COUNTERS.encode(snapshot.counters),
        "centre": snapshot.centre,
        "totals": snapshot.totals,
        "starts": snapshot.starts,
    }


def _by_columns_from(gamma: float, stored: Entries) -> papg.PapgSnapshot:
    current, best = (
        papg.ColumnPoint(stored[key]["columns"], float(stored[key]["slope_term"])) for key in ("current", "best")
    )
    counters = _COUNTERS.decode({name: value.item() for name, value in stored["counters"].items()})
    totals, starts = stored.get("totals"), stored.get("starts")
    if starts is None:  # Format 2 has the average as one vector, and each of its blocks becomes a chunk.
        mean, unknown = stored["mean_grad_y"], np.zeros(0, np.float32)
        starts = np.r_[0 : len(mean) : current.columns.block_size, len(mean)]
        totals = [HeldPart(Totals(NO_COEF, part, unknown, unknown, NO_COEF)) for part in np.split(mean, starts[1:-1])]
    return papg.PapgSnapshot(gamma, current, best, counters, stored["centre"], totals or (), starts)


def _dense(snapshot: DenseSnapshot) -> Entries:
    return {
        "current": _DUAL_POINT.encode(snapshot.current),
        "previous": _DUAL_POINT.encode(snapshot.previous),
        "blocks": {str(block): _state(state) for block, state in enumerate(snapshot.blocks)},
        "t": snapshot.t,
        "lipschitz": snapshot.lipschitz,
        "gain": snapshot.gain,
    }


def _dense_from(gamma: float, stored: Entries) -> DenseSnapshot:
    current, previous = _DUAL_POINT.decode(stored["current"]), _DUAL_POINT.decode(stored["previous"])
    blocks = [_state_from(stored["blocks"][str(block)]) for block in range(len(stored["blocks"]))]
    t, lipschitz, gain = float(stored["t"]), float(stored["lipschitz"]), float(stored["gain"])
    return DenseSnapshot(gamma, current, previous, blocks, t, lipschitz, gain)


def _whole(snapshot: WholeSnapshot) -> Entries:
    return {**_state(snapshot.state), "done": snapshot.done}


def _whole_from(gamma: float, stored: Entries) -> WholeSnapshot:
    return WholeSnapshot(gamma, _state_from(stored), int(stored["done"]))


def _state(state: State | NewtonSnapshot) -> Entries:
    return {
        **FIT.encode(state.fit),
        **({"lists": state.lists} if isinstance(state.lists, ShardedLists) else LISTS.encode(state.lists)),
        **_LOSS_STATE.encode(state.loss_state),
        "sigma": state.sigma,
    }


def _state_from(stored: Entries) -> State:
    fit, lists = FIT.decode(stored), LISTS.decode(stored)
    return State(fit, lists, float(stored["sigma"]), loss_state=_LOSS_STATE.decode(stored))


_FORMS = {
    NEWTON: _Form(NewtonSnapshot, _state, _newton_from),
    COLUMNS: _Form(papg.PapgSnapshot, _by_columns, _by_columns_from),
    PAPERS_SPLIT: _Form(DenseSnapshot, _dense, _dense_from),
    WHOLE: _Form(WholeSnapshot, _whole, _whole_from),
}
