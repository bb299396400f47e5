"""The names under which a checkpoint is stored. Each entry is an array, a number or a value of θ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcvx._certificate.bounds import Bounds
from dcvx._problem.datafits import LossState
from dcvx._problem.stored_lists import StoredLists
from dcvx._problem.variables import NO_COEF, Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.loop import Checkpoint, Record
from dcvx._solvers.newton.alcc_newton import NewtonSnapshot
from dcvx._solvers.newton.descent import State
from dcvx._solvers.paper.dense_papg import DenseSnapshot
from dcvx._solvers.paper.dual_step import DualPoint
from dcvx._solvers.paper.whole import WholeSnapshot
from dcvx._solvers.papg import papg
from dcvx._solvers.solver import Snapshot
from dcvx._store.schema.contents import Field, Fields

Entries = Mapping[str, Any]  # nested ones are stored under paths

DENSE_THETA = "solver/current/theta"  # only a checkpoint of the paper's split has it

# The columns of the history, as the fields of `Record` that they hold.
_HISTORY = (
    "seconds",
    "gamma",
    "objective",
    "lower_bound",
    "gap",
    "loss",
    "duality_gap",
    "infeasibility",
    "working_set",
)
_COUNTERS = Fields(
    papg.Counters, [Field(name) for name in ("t", "iteration", "rounds", "next_sweep", "since_best", "infeasibility")]
)


def entries_of(checkpoint: Checkpoint) -> Entries:
    bounds = checkpoint.bounds
    return {
        "gamma": checkpoint.gamma,
        "solver": {"gamma": checkpoint.solver.gamma, **_WRITERS[type(checkpoint.solver)](checkpoint.solver)},
        **_fit(bounds.fit),
        "coef": bounds.coef,
        "objective": bounds.objective,
        "theta": bounds.theta,
        "lower_bound": bounds.lower_bound,
        "history": np.array([[getattr(record, name) for name in _HISTORY] for record in checkpoint.history]),
    }


def checkpoint_from(stored: Entries) -> Checkpoint:
    proved = float(stored["objective"]), stored["theta"], float(stored["lower_bound"])
    return Checkpoint(
        gamma=float(stored["gamma"]),
        solver=_snapshot_from(stored["solver"]),
        bounds=Bounds(_fit_from(stored), stored["coef"], *proved),
        history=[Record(**dict(zip(_HISTORY, row, strict=True))) for row in stored["history"].tolist()],
    )


def _snapshot_from(stored: Entries) -> Snapshot:
    """Each method's snapshot has an entry that the others lack."""
    gamma = float(stored["gamma"])
    if "blocks" in stored:
        points = (_dual_point_from(stored[which]) for which in ("current", "previous"))
        blocks = [_state_from(stored["blocks"][str(block)]) for block in range(len(stored["blocks"]))]
        return DenseSnapshot(
            gamma, next(points), next(points), blocks, *(float(stored[key]) for key in ("t", "lipschitz", "gain"))
        )
    if "counters" in stored:
        return _by_columns_from(gamma, stored)
    if "done" in stored:
        return WholeSnapshot(gamma, _state_from(stored), int(stored["done"]))
    lists = stored["lists"] if "lists" in stored else _lists_from(stored)
    return NewtonSnapshot(gamma, _fit_from(stored), lists, float(stored["sigma"]), _loss_state_from(stored))


def _by_columns(snapshot: papg.PapgSnapshot) -> Entries:
    return {
        "current": {"columns": snapshot.current.columns, "slope_term": snapshot.current.slope_term},
        "best": {"columns": snapshot.best.columns, "slope_term": snapshot.best.slope_term},
        "counters": _COUNTERS.encode(snapshot.counters),
        "centre": snapshot.centre,
        "mean_grad_y": snapshot.mean_grad_y,
    }


def _by_columns_from(gamma: float, stored: Entries) -> papg.PapgSnapshot:
    current, best = (
        papg.DualPoint(stored[key]["columns"], float(stored[key]["slope_term"])) for key in ("current", "best")
    )
    counters = _COUNTERS.decode({name: value.item() for name, value in stored["counters"].items()})
    return papg.PapgSnapshot(gamma, current, best, counters, stored["centre"], stored["mean_grad_y"])


def _dense(snapshot: DenseSnapshot) -> Entries:
    return {
        "current": _dual_point(snapshot.current),
        "previous": _dual_point(snapshot.previous),
        "blocks": {str(block): _state(state) for block, state in enumerate(snapshot.blocks)},
        "t": snapshot.t,
        "lipschitz": snapshot.lipschitz,
        "gain": snapshot.gain,
    }


def _whole(snapshot: WholeSnapshot) -> Entries:
    return {**_state(snapshot.state), "done": snapshot.done}


def _state(state: State | NewtonSnapshot) -> Entries:
    return {
        **_fit(state.fit),
        **({"lists": state.lists} if isinstance(state.lists, StoredLists) else _lists(state.lists)),
        "coef": state.loss_state.coef,
        "loss_slopes": state.loss_state.loss_slopes,
        "value_multipliers": state.loss_state.value_multipliers,
        "sigma": state.sigma,
    }


def _state_from(stored: Entries) -> State:
    return State(_fit_from(stored), _lists_from(stored), float(stored["sigma"]), loss_state=_loss_state_from(stored))


def _loss_state_from(stored: Entries) -> LossState:
    return LossState(stored["coef"], stored["loss_slopes"], stored.get("value_multipliers", NO_COEF))


def _fit(fit: Fit) -> Entries:
    return {"values": fit.values, "slopes": fit.slopes}


def _fit_from(stored: Entries) -> Fit:
    return Fit(stored["values"], stored["slopes"])


def _lists(lists: WorkingSet) -> Entries:
    return {"owner": lists.owner, "start": lists.start, "point": lists.point, "lam": lists.lam, "idle": lists.idle}


def _lists_from(stored: Entries) -> WorkingSet:
    return WorkingSet(stored["owner"], stored["start"], stored["point"], stored["lam"], stored["idle"])


def _dual_point(point: DualPoint) -> Entries:
    return {
        "theta": point.theta,
        "scale": point.scale,
        "net": point.grad_y,
        "pull": point.grad_xi,
        "floor": point.floor,
    }


def _dual_point_from(stored: Entries) -> DualPoint:
    return DualPoint(stored["theta"], float(stored["scale"]), stored["net"], stored["pull"], stored["floor"])


_WRITERS: dict[type, Any] = {
    NewtonSnapshot: _state,
    papg.PapgSnapshot: _by_columns,
    DenseSnapshot: _dense,
    WholeSnapshot: _whole,
}
