"""What the estimators do whose model is a sum of convex terms."""

from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np

from dcvx._ensemble.sampling import Settings
from dcvx._estimators.base import Regressor
from dcvx._model.sums.model import SumModel
from dcvx._parameters.checks import Rule, check_rules
from dcvx._parameters.shape import Shape
from dcvx._problem.columns import Columns

M = TypeVar("M", bound=SumModel)

_SEEDS = 2**32
_SEED_RULE: Rule = (
    lambda v: v is None or isinstance(v, np.random.RandomState) or (isinstance(v, Integral) and 0 <= int(v) < _SEEDS),
    "a whole number from 0 to 2**32 - 1, a RandomState or None",
)


class SumRegressor(Regressor[M]):
    random_state: Any

    _kind: str  # as a store names it
    _own_parameter: str  # the subclass's own, which it puts into the identity

    def _options(self, columns: Columns) -> Settings:
        given = self.get_params(deep=False)
        shape = Shape.checked(given, columns)
        check_rules(given, {"random_state": _SEED_RULE})
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = (seed or np.random.RandomState()).randint(_SEEDS, dtype=np.int64)
        identity = {"kind": self._kind, **shape._asdict(), "random_state": int(seed)}
        return Settings(identity, shape.slope_limits(), given.get("max_time"))

    @classmethod
    def _parameters_of(cls, model: Any) -> dict[str, Any] | None:
        if not isinstance(model, SumModel) or (identity := model.identity)["kind"] != cls._kind:
            return None
        shape = Shape._make(identity[name] for name in Shape._fields)
        return shape.parameters(model.columns) | {name: identity[name] for name in (cls._own_parameter, "random_state")}

    def _adopt(self, model: M) -> Self:
        for name in ("coef_", "coef_names_"):
            self.__dict__.pop(name, None)
        if model.columns.linear:
            self.coef_ = np.array([*model.coefficients().values()])
            self.coef_names_ = np.array(model.columns.term_labels, object)
        return super()._adopt(model)
