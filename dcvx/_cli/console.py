"""What the commands give back: results on standard output, all else on standard error, and an exit status."""

import json
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dcvx._model.interface import FittedModel

DONE, FAILED, BAD_INPUT, STOPPED_EARLY, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 3, 130, 141


def say(message: str) -> None:
    print(message, file=sys.stderr)


def print_result(model: "FittedModel", location: str | None, as_json: bool) -> None:
    from dcvx._diagnostics.summary import Summary

    if not as_json:
        print(Summary.of(model, location, for_command=True))
        return
    columns = {"target": model.columns.target, "features": model.columns.labels, "coef": model.coefficients()}
    print(json.dumps(columns | model.as_json()))
