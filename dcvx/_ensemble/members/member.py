"""What every member of the ensemble does."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._ensemble.data import Data
from dcvx._ensemble.least_squares import gram
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import ConvexSum

MOST_REGRESSORS = 600  # of a member whose Gram matrix is summed, unless the columns alone are nearly as many


class Fold(NamedTuple):
    """What a member may learn from."""

    data: Data  # the training rows
    earlier: Mapping[str, ConvexSum]  # the members of earlier stages, fitted to the same rows
    rng: np.random.Generator


class Member(ABC):
    """A kind of convex function. Its slopes stay in the data's box everywhere."""

    name: str

    def suits(self, data: Data) -> bool:
        """Whether it is worth fitting to a sample of this size."""
        return True

    @abstractmethod
    def fit(self, fold: Fold) -> ConvexSum: ...


class StreamedMember(Member):
    """One that can go on to learn from any number of rows, as it needs only the sums of products of a table."""

    @abstractmethod
    def table(self, function: ConvexSum, data: Data) -> Floats:
        """A row for each regressor, and the target in the last."""

    @abstractmethod
    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        """From the `gram` of the table. The rows of `judge` may choose the length of a step."""

    def fitted(self, function: ConvexSum, data: Data) -> ConvexSum:
        """The same for rows in memory."""
        return self.refit(function, gram(partial(self.table, function), data), data)
