"""Warnings about a fit that was solved, but that may not be what its user wants."""

import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import NamedTuple

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]  # with the separator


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
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
