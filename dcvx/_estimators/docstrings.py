"""A parameter that several estimators share is documented once."""

import inspect
import re
from collections.abc import Callable, Collection
from typing import TypeVar

C = TypeVar("C", bound=type)


def documented_like(source: type, attributes: Collection[str] | None = None) -> Callable[[C], C]:
    """Complete a class's numpydoc with the entries of `source`, for its other parameters and for these attributes.

    By default it gets all of the attributes.
    """

    def complete(estimator: C) -> C:
        if estimator.__doc__ and source.__doc__:  # python -OO drops them
            text, shared = inspect.cleandoc(estimator.__doc__), inspect.cleandoc(source.__doc__)
            for heading, wanted in (
                ("Parameters", inspect.signature(estimator).parameters),
                ("Attributes", attributes),
            ):
                own, others = _entries(text, heading), _entries(shared, heading)
                more = [others[name] for name in others if name not in own and (wanted is None or name in wanted)]
                text = text.replace("".join(own.values()), "".join([*own.values(), *more]), 1)
            estimator.__doc__ = text
        return estimator

    return complete


def _entries(docstring: str, heading: str) -> dict[str, str]:
    section = docstring.split(f"{heading}\n{'-' * len(heading)}\n")[1].split("\n\n")[0] + "\n"
    return {entry[1]: entry[0] for entry in re.finditer(r"^(\w+) : .*\n(?: .*\n)*", section, re.MULTILINE)}
