"""The estimators that users touch."""

from typing import Any

from dcvx._estimators.cross_validated import ConvexRegressorCV
from dcvx._estimators.regressor import ConvexRegressor
from dcvx._store.root import Location, Root
from dcvx._store.store import Store

__all__ = ["ConvexRegressor", "ConvexRegressorCV", "load"]


def load(path: Location) -> ConvexRegressor | ConvexRegressorCV:
    """Open what `save` wrote, or the `store` of a finished fit. The multipliers stay there until asked for."""
    model = Store(Root.open(path)).read_model()
    options, names = model.options, model.columns.names
    parameters: dict[str, Any] = vars(options) | {
        "block_size": options.block_size or "auto",
        "method_options": options.method_options or None,
        "monotonic_cst": options.monotonic_cst if any(options.monotonic_cst) else None,
        "slope_bounds": options.slope_bounds and tuple(options.slope_bounds),
        "linear_features": [names[at] if names else at for at in options.linear_features] or None,
    }
    if not (search := model.identity["cross_validation"]):
        return ConvexRegressor(**parameters)._adopt(model)
    del parameters["gamma"]
    return ConvexRegressorCV(**parameters, gammas=search["gammas"], cv=search["cv"])._adopt(model)
