"""The losses that a user can name. A new one is a file, and a line in this table."""

from dcvx._problem.losses.expectile import Expectile
from dcvx._problem.losses.huber import Huber
from dcvx._problem.losses.loss import Effort as Effort
from dcvx._problem.losses.loss import Loss as Loss
from dcvx._problem.losses.quantile import Quantile
from dcvx._problem.losses.squared import Squared

LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "expectile": Expectile,
    "quantile": Quantile,
    "huber": Huber,
}
