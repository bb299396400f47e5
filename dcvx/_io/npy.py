"""numpy's .npy files: a two-dimensional array, or one of records."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy_format

from dcvx._common.errors import cannot_read
from dcvx._ingest.rows import rows_per_batch
from dcvx._io.delimited.text import opened
from dcvx._io.table import PIECE_BYTES, Batch, Kind, Piece, Table, check_column_count, row_of


class NpyTable(Table):
    """It is read by ranges of bytes, since a memory map is only for local files and counts as a worker's memory."""

    is_array = True

    def __init__(self, path: str) -> None:
        with cannot_read(path, ValueError), opened(path) as file:
            is_old = npy_format.read_magic(file) == (1, 0)
            read_header = npy_format.read_array_header_1_0 if is_old else npy_format.read_array_header_2_0
            shape, self._is_by_column, self._type = read_header(file)
            self.path, self._start = path, file.tell()
            if self._type.hasobject or len(shape) not in ((1,) if self._type.names else (1, 2)):
                raise ValueError(f"it holds {self._type} values in the shape {shape}, which is not a table")
        self._length, self._width = (*shape, 1)[:2]
        check_column_count(path, self._width)
        self.names = list(self._type.names or (f"x{at}" for at in range(self._width)))
        self.is_large = self._length * self._width * self._type.itemsize > PIECE_BYTES

    def kind(self, position: int) -> Kind:
        return "numbers" if (self._type[position] if self._type.names else self._type).kind in "biuf" else "text"

    def pieces(
        self, names: Sequence[str], cut: bool, as_text: Collection[str] = (), copied: Sequence[int] = ()
    ) -> list[Piece]:
        step, used = 4 * rows_per_batch(len(self.names)), [self.position(name) for name in names]
        starts = range(0, self._length, step)
        return [partial(self._read, used, copied, start, min(step, self._length - start)) for start in starts]

    def _read(self, used: list[int], copied: Sequence[int], start: int, count: int) -> Iterator[Batch]:
        with cannot_read(self.path), opened(self.path) as file:

            def values(first: int, count: int) -> np.ndarray:
                file.seek(self._start + first * self._type.itemsize)
                found = np.frombuffer(file.read(count * self._type.itemsize), self._type, count)
                return found.astype(self._type.newbyteorder("="), copy=False)

            if self._is_by_column:
                columns = {at: values(at * self._length + start, count) for at in (*used, *copied)}
            else:
                rows = values(start * self._width, count * self._width)
                columns = {
                    at: rows[self.names[at]] if rows.dtype.names else rows[at :: self._width] for at in (*used, *copied)
                }
        copies = [pa.array(columns[at].copy()) for at in copied]
        yield Batch(count, [columns[at] for at in used], partial(row_of, self.path, start), copies)
