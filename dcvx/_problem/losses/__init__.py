"""The losses that a user can name. A new one is a file, and a line in this table."""

from dcvx._problem.losses import expectile, huber, quantile, squared
from dcvx._problem.losses.loss import Effort, Loss

__all__ = ["LOSSES", "Effort", "Loss"]

LOSSES: dict[str, type[Loss]] = {
    "squared": squared.Squared,
    "expectile": expectile.Expectile,
    "quantile": quantile.Quantile,
    "huber": huber.Huber,
}
