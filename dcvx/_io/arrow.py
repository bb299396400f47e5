"""What the formats whose columns have types share, once their rows are in Arrow's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dcvx._io.numeric import RowLabel
from dcvx._io.table import Batch, Kind, Table


class Fields(NamedTuple):
    """The columns that a batch needs, by the file's own names."""

    used: list[str]
    copied: list[str]
    amounts: list[str]
    labels: list[str]

    @classmethod
    def of(cls, table: Table, fields: list[str], names: Sequence[str], copied: Sequence[int]) -> "Fields":
        parts = ([table.position(name) for name in names], copied, *table.clues)
        return cls(*([fields[at] for at in positions] for positions in parts))

    @property
    def all(self) -> list[str]:
        return list(dict.fromkeys(field for part in self for field in part))

    def batch(self, columns: Mapping[str, Any], length: int, where: RowLabel) -> Batch:
        return Batch(
            length,
            [columns[field].to_numpy(zero_copy_only=False) for field in self.used],
            where,
            [columns[field] for field in self.copied],
            [_amounts(columns[field]) for field in self.amounts],
            [columns[field].cast(pa.string()) for field in self.labels if _is_text(columns[field].type)],
        )


def kinds_of(schema: pa.Schema) -> list[Kind]:
    """pandas says beside the schema which columns are its index, and which numbers are categories."""
    facts = schema.pandas_metadata or {}
    special: dict[Any, Kind] = {
        column.get("field_name"): "text"
        for column in facts.get("columns", [])
        if column.get("pandas_type") == "categorical"
    }
    special |= {name: "index" for name in facts.get("index_columns", []) if isinstance(name, str)}
    return [special.get(field.name) or _kind(field.type) for field in schema]


def _kind(arrow_type: pa.DataType) -> Kind:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return "empty" if pa.types.is_null(arrow_type) else "numbers" if any(test(arrow_type) for test in tests) else "text"


def _is_text(arrow_type: pa.DataType) -> bool:
    values = arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type
    return bool(pa.types.is_string(values) or pa.types.is_large_string(values))


def _amounts(column: pa.Array) -> np.ndarray:
    if _kind(column.type) != "numbers":
        return np.full(len(column), np.nan)
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
