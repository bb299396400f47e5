"""`dcvx compress`."""

from argparse import ArgumentParser, Namespace

from dcvx._cli.console import DONE, say
from dcvx._common.errors import InputError

SUMMARY = "approximate a fit with fewer planes"
EXAMPLE = "dcvx compress firms.zarr --max-error 20 --out small.zarr"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    parser.add_argument("--max-error", type=float, required=True, metavar="E", help="at the training points")
    parser.add_argument("--out", metavar="SMALL.zarr", help="store it here, instead of printing its planes as CSV")


def run(arguments: Namespace) -> int:
    from dcvx._estimators import ConvexEnsemble, load
    from dcvx._files.output import write_table

    estimator = load(arguments.model)
    if isinstance(estimator, ConvexEnsemble):
        if arguments.out is not None:
            raise InputError("An ensemble's tangents can only be printed. Leave out --out, or use dcvx fit --planes K.")
        intercepts, slopes = estimator.planes(arguments.max_error)
        say(f"Took {len(slopes):,} tangent planes.")
    elif hasattr(estimator, "compress"):
        smaller = estimator.compress(arguments.max_error)
        intercepts, slopes = smaller.planes()
        say(f"Kept {len(slopes):,} of {len(estimator.planes()[0]):,} planes.")
        if arguments.out is not None:
            smaller.save(arguments.out)
            return DONE
    else:
        raise InputError(f"A {type(estimator).__name__} cannot be compressed.")
    names = [f"slope_{name}" for name in estimator._model.columns.convex_labels]
    write_table([{"intercept": intercepts, **dict(zip(names, slopes.T, strict=True))}], None)
    return DONE
