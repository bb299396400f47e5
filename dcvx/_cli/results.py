"""The commands that describe a stored fit: `dcvx info`, `dcvx report` and `dcvx compress`."""

import json
from argparse import Namespace

import dcvx
from dcvx._cli.console import DONE, say
from dcvx._common.errors import InputError
from dcvx._diagnostics.summary import Summary
from dcvx._files.output import write_page, write_table
from dcvx._model.interface import FittedModel


def info(arguments: Namespace) -> int:
    from dcvx._store.models import load_model

    print_result(load_model(arguments.model), arguments.model, arguments.json)
    return DONE


def print_result(model: FittedModel, location: str | None, as_json: bool) -> None:
    """Print the summary of a model that is stored at `location`, or else one JSON object."""
    if as_json:
        columns = {"target": model.columns.target, "features": model.columns.labels, "coef": model.coefficients()}
        left_out = model.notes.left_out
        print(json.dumps(columns | model.as_json() | ({"left_out": left_out} if left_out else {})))
    else:
        print(Summary.of(model, location, for_command=True))


def report(arguments: Namespace) -> int:
    from dcvx._cli.html_report import html_report  # matplotlib is slow to import.

    write_page(html_report(dcvx.load(arguments.model)), arguments.out)
    say(f"Wrote {arguments.out}.")
    return DONE


def compress(arguments: Namespace) -> int:
    from dcvx._estimators import model_of

    estimator = dcvx.load(arguments.model)
    if isinstance(estimator, dcvx.MaxAffineRegressor):
        if arguments.out is not None:
            raise InputError("These planes are few already, and can only be printed. For fewer, lower --planes.")
        intercepts, slopes = estimator.planes()
    elif arguments.max_error is None:
        raise InputError("Give --max-error E. Only a fit with --planes needs none.")
    elif isinstance(estimator, dcvx.ConvexEnsemble):
        if arguments.out is not None:
            raise InputError("An ensemble's tangents can only be printed. Leave out --out, or use dcvx fit --planes K.")
        intercepts, slopes = estimator.planes(arguments.max_error)
        say(f"Took {len(slopes):,} tangent planes.")
    elif isinstance(estimator, dcvx.ConvexRegressor | dcvx.ConvexRegressorCV):
        smaller = estimator.compress(arguments.max_error)
        intercepts, slopes = smaller.planes()
        say(f"Kept {len(slopes):,} of {len(estimator.planes()[0]):,} planes.")
        if arguments.out is not None:
            smaller.save(arguments.out)
            return DONE
    else:
        raise InputError(f"A {type(estimator).__name__} cannot be compressed.")
    names = [f"slope_{name}" for name in model_of(estimator).columns.convex_labels]
    write_table([{"intercept": intercepts, **dict(zip(names, slopes.T, strict=True))}], None)
    return DONE
