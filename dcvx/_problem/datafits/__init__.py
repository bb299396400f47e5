"""A loss summed over the data: the first term of the objective."""

from dcvx._problem.datafits.datafit import Datafit, LossRows, LossState, NewtonTerm
from dcvx._problem.datafits.point_squares import PointSquares

__all__ = ["Datafit", "LossRows", "LossState", "NewtonTerm", "PointSquares"]
