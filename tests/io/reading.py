"""Reading a file as the commands do, without a fit."""

from typing import NamedTuple

import numpy as np

from dcvx._files.input_files import Files
from dcvx._files.table import ReadOptions, SurveyNeededError
from dcvx._problem.points import Sample


class Read(NamedTuple):
    rows: list
    notes: str


def opened(path, content=None, **given):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    notes = []
    given["as_is"] = frozenset(given.get("as_is", ()))
    return Files([str(path)], ReadOptions(**given), notes.append), notes


def as_fitted(path, names, content=None, **given):
    """The rows that `fit` would use. Each piece is read by itself, as by a worker."""
    files, notes = opened(path, content, **given)
    columns = files.columns(list(names[:-1]), [])

    def read(trust):
        rows = files.rows(columns, names[-1], [], trust)
        return Sample.joined([sample for (piece,) in rows.pieces for sample in piece()])

    try:
        sample = read(True)
    except SurveyNeededError:
        sample = read(False)
    return Read(np.column_stack([sample.X, sample.y]).tolist(), "\n".join(notes))


def as_predicted(path, names, content=None, **given):
    """A row for each line that `predict` would write, and None for one without a prediction."""
    files, notes = opened(path, content, **given)
    rows = []
    for records in files.records(files.columns(list(names), [])):
        kept = iter(records.X.tolist())
        rows += [next(kept) if is_kept else None for is_kept in records.is_kept]
    return Read(rows, "\n".join(notes))
