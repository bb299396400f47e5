"""The errors and warnings that dcvx gives, and the phrases that their messages share."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple


class InputError(ValueError):
    """dcvx refuses something that the user gave it. A ValueError of any other type is a bug in dcvx."""


class StoreError(InputError):
    """A store cannot be used: it is something else, belongs to another fit, or is damaged.

    Examples
    --------
    >>> import dcvx
    >>> try:
    ...     dcvx.load("nowhere.zarr")
    ... except dcvx.StoreError as error:
    ...     print(error)
    There is no dcvx store at ...
    """

    __module__ = "dcvx"  # Pickles name it by its public path.


class OtherFitError(StoreError):
    """A store belongs to another fit."""


class DamagedStoreError(StoreError):
    """A part of a store is missing or corrupt."""


class CellError(InputError):
    """A cell cannot be used. `label` names its column, as the message does."""

    def __init__(self, message: str, label: str = "") -> None:
        super().__init__(message)
        self.label = label


class MissingValueError(CellError):
    """A cell that the fit needs is empty."""


class TextCellError(CellError):
    """A column of numbers has text in a cell."""


class RowError(InputError):
    """A row that the model cannot take. The command knows a better name for it than its position."""

    def __init__(self, before: str, row: int, after: str) -> None:
        super().__init__(before, row, after)
        self.row = row

    def __str__(self) -> str:
        return self.naming(f"row {self.row}")

    def naming(self, row: str) -> str:
        return f"{self.args[0]} in {row}{self.args[2]}"


class ClusterError(OSError):
    """A fit cannot go on, because the scheduler is lost, the cluster lacks dcvx, or a task keeps killing workers.

    A fit that has a `store` resumes from its last commit when it is run again. Dask's own error is the `__cause__`.

    Examples
    --------
    >>> import dcvx
    >>> try:
    ...     model = dcvx.ConvexRegressor(store="fit.zarr").fit([[0], [1], [2]], [1.0, 0.0, 1.0])
    ... except dcvx.ClusterError:
    ...     print("Start the cluster again, and run this again to resume.")
    """

    __module__ = "dcvx"  # Pickles name it by its public path.


def detach_cause(error: Exception) -> None:
    """Put a note in place of an error's cause. If a cause cannot be unpickled, Dask sends a bare `Exception`."""
    if cause := error.__cause__ or (None if error.__suppress_context__ else error.__context__):
        error.add_note("It was caused by:\n" + "".join(traceback.format_exception(cause)).rstrip())
    error.__cause__ = error.__context__ = None


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Word the message for a name that is not among the known ones, and suggest the nearest of them."""
    names = [str(one) for one in known]
    by_lower_case = {one.lower(): one for one in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.4)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} The choices are: {listing(names)}."


def listing(names: list[str], most: int = 12) -> str:
    """Join the first names with commas, and count the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    # A name from a file must not be able to steer a terminal.
    return ", ".join(name if name.isprintable() else repr(name) for name in names[:most]) + more


def rounded(value: float, digits: int = 4) -> str:
    """Write a number as a person would, with so many significant digits and no exponent unless it is extreme."""
    text = f"{value + 0:.{digits}g}"  # Adding zero takes the sign off -0.0.
    return f"{Decimal(text):,f}" if 1e-6 <= abs(value) < 1e15 else text


@contextmanager
def cannot_read(path: str, *also: type[Exception]) -> Iterator[None]:
    """Turn any error of a reader or decompressor into an `InputError`. Ours pass, unless they are among `also`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, InputError) and not isinstance(error, also)):
            raise
        raise InputError(f"Cannot read {path}: {str(getattr(error, 'strerror', None) or error).rstrip('.')}.") from None


def optional_module(name: str, extra: str, purpose: str) -> Any:
    """Import a module that comes with one of dcvx's extras, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f'{purpose} needs {name.partition(".")[0]}. Install it with: pip install "dcvx[{extra}]"'
        ) from None


class FitWarning(UserWarning):
    """The fit was solved as asked, but the shape or a setting does not seem to suit the data.

    The message says what was seen and what to try. `summary()` repeats it as a hint. A fit that stopped before its
    optimum was proved gives scikit-learn's `ConvergenceWarning` instead.

    Examples
    --------
    >>> import warnings
    >>> import dcvx
    >>> warnings.filterwarnings("ignore", category=dcvx.FitWarning)
    """

    __module__ = "dcvx"  # Pickles name it by its public path.


class Hint(NamedTuple):
    """One piece of advice, with its remedy in the words of each interface."""

    finding: str
    in_python: str = ""
    in_command: str = ""

    def worded(self, for_command: bool = False) -> str:
        return f"{self.finding} {self.in_command if for_command else self.in_python}".rstrip()


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the line of the user's code that called into dcvx."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parents[1]):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
