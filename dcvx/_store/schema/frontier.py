"""A frontier: its firms, and the certified fit of its last step. The scores follow from those."""

from dcvx._frontier.model import FrontierModel
from dcvx._frontier.specification import Specification
from dcvx._problem.points import Sample
from dcvx._store.schema import certified
from dcvx._store.schema.contents import Contents


def encode_frontier(model: FrontierModel) -> Contents:
    specification, firms = model.specification, model.firms
    identity = model.last_step.identity | {
        "kind": "frontier",
        "frontier": specification.kind,
        "error": specification.error,
        "returns": specification.returns,
        "decomposition": specification.decomposition,
    }
    attributes = {"identity": identity, "n_steps": model.n_steps, "movement": model.movement}
    arrays = {"firms/X": firms.X, "firms/y": firms.y, "firms/weight": firms.weight}
    return Contents(attributes, arrays).including("last_step", certified.encode(model.last_step))


def decode_frontier(contents: Contents) -> FrontierModel:
    attributes, arrays = contents
    last_step = certified.decode(contents.included("last_step"))
    choices = (attributes["identity"][key] for key in ("frontier", "error", "returns", "decomposition"))
    kind, error, returns, decomposition = choices
    return FrontierModel(
        specification=Specification(kind, error, returns, decomposition, last_step.options),
        last_step=last_step,
        firms=Sample(arrays["firms/X"], arrays["firms/y"], arrays["firms/weight"]),
        n_steps=attributes["n_steps"],
        movement=attributes["movement"],
    )
