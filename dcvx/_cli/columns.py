"""Which columns of a table a command uses, and for what."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from dcvx._cli.console import say
from dcvx._common.errors import CellError, InputError, TextCellError, listing
from dcvx._files.input_files import Files
from dcvx._files.table import ROW_NUMBERS, Batch, Kind, Mark, ReadOptions, Request, SurveyNeededError, Table
from dcvx._files.text_table import kind_of
from dcvx._ingest.rows import Rows
from dcvx._problem.options import Columns, linear_positions

_Result = TypeVar("_Result")
_FEWEST_ROWS, _MOST_ROWS = 5, 1000  # This many of a column's first rows tell whether it counts up.
_REASONS = {"text": "text", "empty": "empty", "blank": "no values", "index": "an index"}
_WITHOUT_VALUES = ("empty", "blank")


def open_files(arguments: Namespace, expected: Iterable[str] = ()) -> Files:
    """Open the files that a command names. A header of numbers is known by the `expected` names and any --target."""
    flags = {name: value for name, value in vars(arguments).items() if name in ReadOptions._fields}
    given = ReadOptions(**flags, expected=frozenset(filter(None, [*expected, arguments.target])))
    return Files(arguments.files, given, say)


def with_survey_if_needed(work: Callable[[Rows], _Result], trusted: Rows, surveyed: Callable[[], Rows]) -> _Result:
    """Work on rows that were taken on trust. If a task meets an odd one, start again after a survey."""
    try:
        return work(trusted)
    except SurveyNeededError:
        say("Some rows cannot be judged by themselves, so the whole table is surveyed and then read again.")
        return work(surveyed())


class Roles(NamedTuple):
    """The columns of a fit, as the header spells them."""

    convex: list[str]
    linear: list[str]
    categorical: list[str]  # These are the linear ones that --categorical names.
    target: str
    weight: list[str]  # It has one name or none.
    is_chosen: bool  # It is True if dcvx chose the convex features, because --features was not given.
    left_out: Counter[str]  # It counts the columns that dcvx passed over in that choice, by their kind.

    @property
    def features(self) -> list[str]:
        return self.convex + self.linear

    def columns(self, files: Files) -> Columns:
        linear = linear_positions(self.linear, len(self.features), self.features)
        return files.columns(self.features, linear, self.target, self.categorical)

    def rows(self, files: Files, columns: Columns, on_trust: bool = False) -> Rows:
        rows = files.rows(columns, self.target, self.weight, on_trust)
        return replace(rows, left_out=rows.left_out | self.left_out)

    @contextmanager
    def advice_on_cells(self) -> Iterator[None]:
        """Add to the error for a bad cell the flag that would give its column another role."""
        try:
            yield
        except CellError as error:
            if self.is_chosen and error.label in [f"Column {name!r}" for name in self.convex]:
                error.add_note("dcvx chose this column as a feature by itself, and --features can leave it out.")
            elif isinstance(error, TextCellError) and error.label in [f"Column {name!r}" for name in self.linear]:
                error.add_note("If it holds categories, name it in --categorical.")
            raise


def roles_of(arguments: Namespace, table: Table, named: Collection[str] = (), spared: Collection[str] = ()) -> Roles:
    """Give the columns their roles. Without --features, the `named` ones are features and the `spared` are not."""
    target = _one_target(table, arguments.target)
    categorical = [table.find(name) for name in arguments.categorical]
    linear = [table.find(name) for name in arguments.linear]
    linear += [name for name in categorical if name not in linear]
    weight = [] if arguments.weight is None else [table.find(arguments.weight)]
    if arguments.features:
        convex = [name for name in map(table.find, arguments.features) if name not in linear]
        left_out = Counter[str]()
    else:
        convex, left_out = _chosen_features(table, [target, *weight, *linear, *spared], named)
    used = [*convex, *linear, target, *weight]
    if repeated := sorted({name for name in used if used.count(name) > 1}):
        raise InputError(f"Column {repeated[0]!r} is given more than once among --target, --features and --weight.")
    return Roles(convex, linear, categorical, target, weight, not arguments.features, left_out)


def _one_target(table: Table, given: str) -> str:
    """Find the target's column. A list of columns is no misspelling, unless one column has that very name."""
    try:
        return table.find(given)
    except InputError:
        names = {name.strip().casefold() for name in given.split(",")}
        if len(names) > 1 and names <= {name.casefold() for name in table.names}:
            raise InputError("Several targets are not offered, so fit a model to each.") from None
        raise


def _chosen_features(table: Table, taken: list[str], named: Collection[str]) -> tuple[list[str], Counter[str]]:
    """Choose the columns of numbers that have no other role, tell the user, and count those that are left out."""
    numbers, reasons, left_out = [], [], Counter[str]()
    later = _later_kinds(table, [*taken, *named])
    for at, name in enumerate(table.names):
        kind = "numbers" if name in named else later.get(name, table.kinds[at])
        if name in taken or (kind == "empty" and not name):
            continue
        if kind == "numbers":
            numbers.append(table.find(name))
        else:
            reasons.append(f"{name or f'column {at + 1}'} ({_REASONS[kind]})")
            left_out[f"{kind} columns"] += 1
    if not numbers:
        raise InputError("The file has no other column of numbers to use as a feature.")
    numbering = row_numbers(table, [name for name in numbers if name not in named])
    if numbering == numbers:
        say(f"Column {numbers[0]!r} counts up like a row number, but there is no other feature.")
        numbering = []
    features = [name for name in numbers if name not in numbering]
    say(f"Features: {listing(features)}.")
    if reasons:
        say(f"Left out: {listing(reasons)}.")
    if numbering:
        say(f"Left out as row numbers: {listing(numbering)}. --features can name them.")
        left_out["index columns"] += len(numbering)
    return features, left_out


def _later_kinds(table: Table, settled: list[str]) -> dict[str, Kind]:
    """Find the kinds of the columns that have no value in the first rows, by reading on until each has one."""
    names = [name for name in unfilled_columns(table) if name not in settled]
    if not names:
        return {}
    if table.is_large:
        say(f"The first rows have no value for {listing(names)}, so the rest is searched. --features saves that time.")
    kinds: dict[str, Kind] = {}
    for batch in _batches(table, Request(names, as_text=names, cut=False)):
        for name, column in zip(names, batch.columns, strict=True):
            cells = pd.Series(column[batch.marks <= Mark.LAST_USED]).dropna()
            if name not in kinds and (kind := kind_of(list(map(str, cells)))) not in _WITHOUT_VALUES:
                kinds[name] = kind
        if len(kinds) == len(names):
            break
    return kinds


def unfilled_columns(table: Table) -> list[str]:
    """List the columns that have a name of their own, but no value in the first rows."""
    names = [name for name, kind in zip(table.names, table.kinds, strict=True) if kind in _WITHOUT_VALUES]
    return [name for name in names if name and table.names.count(name) == 1]


def _batches(table: Table, request: Request) -> Iterator[Batch]:
    for piece in table.pieces(request):
        yield from piece()


def row_numbers(table: Table, names: list[str]) -> list[str]:
    """Find the columns that rise and have a name such as "No.". One with only the name or the rise gets a note."""
    found = []
    for name, values in _whole_numbers(table, names).items():
        steps = np.diff(values)
        is_dense = np.mean(steps == 1) >= 0.5 or name.lower() == "id"  # Rows may have been deleted.
        if ROW_NUMBERS.fullmatch(name) and ((is_dense and (steps > 0).all()) or _counts_up(values)):
            found.append(name)
        elif _counts_up(values):
            say(f"Column {name!r} counts up like a row number, and is a feature. --features leaves it out.")
        elif ROW_NUMBERS.fullmatch(name):
            say(f"Column {name!r} is named like a row number, and is a feature. --features leaves it out.")
    return found


def counting_columns(table: Table, names: list[str]) -> list[str]:
    """Find the columns that count up, whatever their names."""
    return [name for name, values in _whole_numbers(table, names).items() if _counts_up(values)]


def _counts_up(values: np.ndarray) -> bool:
    """Tell whether numbers start from 0 or 1, and with few exceptions go on in steps of 1."""
    steps = np.diff(values)
    starts_low = values.min() >= 0 and values[:2].min() <= 1
    return bool(starts_low and np.mean(steps == 1) >= 0.8 and np.mean(steps > 0) > 0.95)


def _whole_numbers(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    """Read the first values of these columns, and return those columns in which all are whole numbers."""
    if not names or (batch := next(_batches(table, Request(names, cut=False)), None)) is None:
        return {}
    found = {}
    for name, column in zip(names, batch.columns, strict=True):
        values = pd.to_numeric(pd.Series(column[:_MOST_ROWS]), errors="coerce").dropna().to_numpy(float)
        if len(values) >= _FEWEST_ROWS and np.isfinite(values).all() and not (values % 1).any():
            found[name] = values
    return found


def columns_in(table: Table, columns: Columns, taken: list[str]) -> Columns:
    """Find a model's features in a table. If they have no names, they are its columns in order, less those `taken`."""
    if columns.names is not None:
        return columns
    names = [name for at, name in enumerate(table.names) if name and name not in taken and table.kinds[at] != "index"]
    if len(names) != columns.count:
        besides = f" besides {listing(taken)}" if taken else ""
        raise InputError(
            f"The fit has {columns.count} features without names, but the file has {len(names)} columns{besides}."
        )
    say(f"The fit has no column names, so the columns are taken in order: {listing(names)}.")
    return replace(columns, names=names)


def target_in(table: Table, columns: Columns, given: str | None) -> str:
    """Find the column of true values: the one that --target names, or else the fit's own."""
    if (name := given or columns.target) is None:
        raise InputError("The fit does not know the name of its target. Give it with --target.")
    try:
        return table.find(name)
    except InputError as error:
        raise InputError(f"The true values are needed, and --target names their column. {error}") from None


def kept_columns(table: Table, given: Sequence[str], results: Sequence[str]) -> dict[str, int]:
    """Give the position of each column that --keep names, under a name that no other column of the output has."""
    positions: list[int] = []
    for word in given:
        positions += range(len(table.names)) if means_all(table, word) else [table.position(word)]
    kept: dict[str, int] = {}
    for at in dict.fromkeys(positions):
        if not table.names[at] and table.kinds[at] == "empty":
            continue
        name = wanted = table.names[at] or f"column_{at + 1}"
        if name in results or name in kept:
            others = (f"{wanted}_{number}" for number in count(1))
            name = next(other for other in others if other not in {*results, *kept, *table.names})
            say(f"The output has another column {wanted!r}, so column {at + 1} of the input is named {name!r} there.")
        kept[name] = at
    return kept


def means_all(table: Table, word: str) -> bool:
    """Tell whether a word in a list of columns stands for all of them. It does not if a column is called so."""
    return word.casefold() == "all" and not any(name.casefold() == "all" for name in table.names)
