"""A row group of a Parquet file, a batch of rows at a time, in memory that does not grow with its columns.

pyarrow holds some megabytes for each column that it reads, however few rows are asked for, and it can start only at
the top of a group. So a wide group is read a few columns at a time into a temporary file, and from there by rows.
"""

import pickle
import tempfile
from collections.abc import Iterator
from typing import Any

import dask

from dcvx._io.table import PIECE_BYTES

Arrays = dict[str, Any]  # of Arrow

_COLUMN_BYTES = 1 << 22  # a buffer, a page before and after decompression, and a dictionary


def batches_of(file: Any, group: int, fields: list[str], batch_rows: int) -> Iterator[Arrays]:
    column_bytes = min(_COLUMN_BYTES, 4 * 8 * max(1, file.metadata.row_group(group).num_rows))
    step = PIECE_BYTES // column_bytes
    if len(fields) <= step:
        yield from _read(file, group, fields, batch_rows)
        return
    with tempfile.SpooledTemporaryFile(PIECE_BYTES // 2, dir=dask.config.get("temporary-directory", None)) as spool:
        offsets: list[list[int]] = []
        for first in range(0, len(fields), step):
            offsets.append([])
            for arrays in _read(file, group, fields[first : first + step], batch_rows):
                offsets[-1].append(spool.tell())
                pickle.dump(arrays, spool)
        for batch in zip(*offsets, strict=True):
            arrays = {}
            for offset in batch:
                spool.seek(offset)
                arrays |= pickle.load(spool)
            yield arrays


def _read(file: Any, group: int, fields: list[str], batch_rows: int) -> Iterator[Arrays]:
    for batch in file.iter_batches(batch_rows, [group], fields, use_threads=False):
        yield {field: batch[field] for field in fields}
