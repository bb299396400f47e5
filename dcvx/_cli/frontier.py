"""`dcvx frontier`, which fits a frontier and writes the firms' scores beside their names, with the best first."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from dcvx._cli.columns import Roles, kept_columns, means_all, open_files, roles_of
from dcvx._cli.console import DONE, STOPPED_EARLY, chosen_cluster, say_dropped, say_warning, warnings_said
from dcvx._cli.fit import store_of
from dcvx._cli.results import print_result
from dcvx._common.errors import InputError, RowError
from dcvx._diagnostics.summary import aligned
from dcvx._estimators import StochasticFrontier, prepared_fit
from dcvx._files.input_files import Files
from dcvx._files.output import NamedColumns, check_table_path, write_page, write_table
from dcvx._frontier.model import FrontierModel
from dcvx._kernels.jit import Ints
from dcvx._problem.options import Columns
from dcvx._store.root import check_usable

_RESULTS = ("row", "rank", "efficiency", "inefficiency", "residual", "frontier")
_MOST_PRINTED = 100


def frontier(arguments: Namespace) -> int:
    files, store = open_files(arguments), store_of(arguments)
    labels = [files.first.find(name) for name in arguments.keep if not means_all(files.first, name)]
    roles = roles_of(arguments, files.first, spared=labels)
    estimator = _estimator_of(arguments, roles.linear)

    # Everything that can be refused is refused before a cluster is started.
    with roles.advice_on_cells():
        columns = roles.columns(files)
        fit_rows = prepared_fit(estimator, columns)
        rows = roles.rows(files, columns)
        firms = Firms.read(files, columns, roles, arguments.keep)
    if arguments.scores is not None:
        check_table_path(arguments.scores, files.paths)
    if store is not None:
        check_usable(store)

    with chosen_cluster(arguments), warnings_said():
        try:
            model = fit_rows(rows)
        except RowError as error:
            raise InputError(error.naming(firms.name_of(error.row))) from None
    say_dropped(model.notes.n_dropped, arguments)
    for hint in model.hints():
        say_warning(hint.worded(for_command=True))

    ranking = firms.ranked_by(model)
    if arguments.scores is not None:
        write_table([ranking], arguments.scores, files.paths)
    if arguments.report is not None:
        from dcvx._cli.html_report import html_report  # matplotlib is slow to import.

        write_page(html_report(estimator, firms.names()), arguments.report)
    if store is not None:
        estimator.save(store)
    print_result(model, arguments.out, arguments.json)
    if arguments.scores is None and not arguments.json:
        print(f"\n{_as_text(ranking)}")
    return STOPPED_EARLY if model.shortfall() else DONE


def _estimator_of(arguments: Namespace, linear: list[str]) -> StochasticFrontier:
    given = {name: getattr(arguments, name) for name in ("decomposition", "gamma", "tol", "max_time")}
    return StochasticFrontier(
        kind="cost" if arguments.cost else "production",
        error="additive" if arguments.additive else "multiplicative",
        returns="constant" if arguments.constant_returns else "variable",
        linear_features=linear,
        verbose=not arguments.quiet,
        **{name: value for name, value in given.items() if value is not None},
    )


class Firms(NamedTuple):
    """The rows of a table that a frontier is fitted to."""

    row: Ints  # The rows below the header count from 1.
    copies: dict[str, Any]  # These are the kept columns, as Arrow arrays.

    @classmethod
    def read(cls, files: Files, columns: Columns, roles: Roles, keep: Sequence[str]) -> Self:
        """Read the row number of each firm that was fitted, and its cells in the columns to `keep`."""
        table = files.first
        if not keep:  # The first column of text is taken for the firms' names.
            texts = [name for name, kind in zip(table.names, table.kinds, strict=True) if name and kind == "text"]
            keep = [name for name in texts if name not in columns.labels and table.names.count(name) == 1][:1]
        kept = kept_columns(table, keep, _RESULTS)
        is_firm, parts = [], []
        others = [*roles.weight, roles.target]
        for _, was_fitted, _, copies in files.records(columns, others, list(kept.values()), as_fitted=True):
            is_firm.append(was_fitted)
            parts.append(pa.table(dict(zip(kept, copies, strict=True))))
        places = np.flatnonzero(np.concatenate(is_firm))
        whole = pa.concat_tables(parts, promote_options="permissive")
        return cls(places + 1, {name: whole[name].take(places).combine_chunks() for name in kept})

    def name_of(self, firm: int) -> str:
        labels = [f" ({name} {cells[firm].as_py()!r})" for name, cells in self.copies.items()]
        return f"row {self.row[firm]} below the header{''.join(labels[:1])}"

    def names(self) -> dict[str, Any]:
        """Give the kept columns as text, or the numbers of the rows if none is kept."""
        return {name: _printable(cells) for name, cells in self.copies.items()} or {"Row": self.row}

    def ranked_by(self, model: FrontierModel) -> NamedColumns:
        """Make the table of scores, with the best firm first."""
        order, rank = model.ranking()
        results = self.row, rank, model.efficiency, model.inefficiency, model.residuals, model.frontier
        columns = self.copies | dict(zip(_RESULTS, results, strict=True))
        return {name: column.take(order) for name, column in columns.items()}


def _as_text(ranking: NamedColumns) -> str:
    cells = {name: aligned(one) if name in _RESULTS else _printable(one) for name, one in ranking.items()}
    table = pd.DataFrame(cells | {name: ranking[name] for name in ("row", "rank", "efficiency")})
    text = str(table.to_string(index=False, max_rows=_MOST_PRINTED, min_rows=20, float_format="{:.4f}".format))
    return text if len(table) <= _MOST_PRINTED else f"{text}\n--scores FILE writes all {len(table):,} firms."


def _printable(cells: Any) -> list[str]:
    """Turn cells into text, without their line breaks or any codes that a terminal would act on."""
    texts = ("" if cell is None else str(cell) for cell in cells.to_pylist())
    return ["".join(letter if letter.isprintable() else " " for letter in text) for text in texts]
