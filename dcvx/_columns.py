"""The columns of X: which enter the convex function, and which the linear term.

Below the readers, a row is its convex features and then its linear terms, with categories as indicators.
"""

from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Columns:
    count: int
    names: list[str] | None
    linear: list[int] = field(default_factory=list)
    levels: dict[int, list[str]] = field(default_factory=dict)  # of categorical columns; the first gets no term
    target: str | None = None  # y's name, for labels

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        levels = {int(at): labels for at, labels in facts["levels"].items()}
        return cls(facts["n_features"], facts["feature_names"], facts["linear_features"], levels)

    def facts(self) -> dict[str, Any]:
        """As JSON keeps them."""
        return {
            "n_features": self.count,
            "feature_names": self.names,
            "linear_features": self.linear,
            "levels": {str(at): labels for at, labels in self.levels.items()},
        }

    @property
    def convex(self) -> list[int]:
        return [at for at in range(self.count) if at not in self.linear]

    @property
    def labels(self) -> list[str]:
        return self.names or [f"x{at}" for at in range(self.count)]

    @property
    def convex_labels(self) -> list[str]:
        return [self.labels[at] for at in self.convex]

    @property
    def term_labels(self) -> list[str]:
        terms = []
        for at in self.linear:
            name = self.labels[at]
            terms += [f"{name}={level}" for level in self.levels[at][1:]] if at in self.levels else [name]
        return terms

    @property
    def width(self) -> int:
        return len(self.convex) + len(self.term_labels)
