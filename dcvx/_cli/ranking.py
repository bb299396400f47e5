"""The table that `dcvx frontier` writes: the firms' scores beside their names, from the best to the worst."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from dcvx._cli.columns import kept_columns
from dcvx._files.input_files import Files
from dcvx._files.output import NamedColumns
from dcvx._frontier.model import FrontierModel
from dcvx._kernels.jit import Ints
from dcvx._problem.options import Columns

_RESULTS = ("row", "rank", "efficiency", "inefficiency", "residual", "frontier")
_MOST_PRINTED = 100


class Firms(NamedTuple):
    """The rows of a table that a frontier is fitted to."""

    row: Ints  # below the header, from 1
    copies: dict[str, Any]  # Arrow arrays

    @classmethod
    def read(cls, files: Files, columns: Columns, target: str, keep: Sequence[str]) -> Self:
        table = files.first
        texts = (name for at, name in enumerate(table.names) if name not in columns.labels and table.kind(at) == "text")
        kept = kept_columns(
            table, keep or [name for name in texts if table.names.count(name) == 1 and name][:1], _RESULTS
        )
        is_firm, parts = [], []
        for _, is_kept, y, copies in files.records(columns, target, list(kept.values())):
            is_firm.append(is_kept & ~pd.isna(y))
            parts.append(pa.table(dict(zip(kept, copies, strict=True))))
        places = np.flatnonzero(np.concatenate(is_firm))
        whole = pa.concat_tables(parts, promote_options="permissive")
        return cls(places + 1, {name: whole[name].take(places).combine_chunks() for name in kept})

    def name_of(self, firm: int) -> str:
        labels = [f" ({name} {cells[firm].as_py()!r})" for name, cells in self.copies.items()]
        return f"row {self.row[firm]} below the header{''.join(labels[:1])}"

    def ranked_by(self, model: FrontierModel) -> NamedColumns:
        """Firms with equal scores share a rank, and keep their order."""
        order = np.argsort(-model.efficiency, kind="stable")
        rank = 1 + np.searchsorted(-model.efficiency[order], -model.efficiency)
        results = self.row, rank, model.efficiency, model.inefficiency, model.residuals, model.frontier
        columns = self.copies | dict(zip(_RESULTS, results, strict=True))
        return {name: column.take(order) for name, column in columns.items()}


def as_text(ranking: NamedColumns) -> str:
    table = pd.DataFrame({name: column if name in _RESULTS else _printable(column) for name, column in ranking.items()})
    text = str(table.to_string(index=False, max_rows=_MOST_PRINTED, min_rows=20, float_format="{:,.4f}".format))
    return text + f"\n--scores FILE writes all {len(table):,} firms." * (len(table) > _MOST_PRINTED)


def _printable(cells: Any) -> list[str]:
    """A cell may hold line breaks, or codes that a terminal would act on."""
    texts = ("" if cell is None else str(cell) for cell in cells.to_pylist())
    return ["".join(letter if letter.isprintable() else " " for letter in text) for text in texts]
