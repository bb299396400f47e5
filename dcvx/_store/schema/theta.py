"""The arrays of one generation of θ, which has one of four bodies: dense, entries, runs or columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dcvx._kernels.jit import Ints
from dcvx._problem.stored_lists import Receipt
from dcvx._problem.theta import EMPTY_TILE, Pair, Tile
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.papg.column import Column
from dcvx._store.schema.contents import Field, Fields

FOLDER = "theta"
DENSE, PAIRS, RUNS, COLUMNS = "dense", "pairs", "runs", "columns"
STATE = "state"  # of a column, beside its entries
DIMENSIONS = {
    DENSE: ["point_block", "plane_block", "point", "plane"],
    PAIRS: ["pair", "i_j_count"],
    RUNS: ["run", "start_stop_entries_name_checksum"],
    COLUMNS: ["plane_block", "name_checksum"],
    "position": ["entry"],
    "value": ["entry"],
}
ENTRIES = Fields(Tile, [Field("position"), Field("value")])
LISTS = Fields(WorkingSet, [Field("owner"), Field("start"), Field("point"), Field("lam"), Field("idle")])
_RUN = Fields(Receipt, [Field("start"), Field("stop"), Field("entries"), Field("name"), Field("checksum")])


def encode_tiles(tiles: Iterable[tuple[Pair, Tile]]) -> dict[str, np.ndarray]:
    """The nonzeros, one pair after another."""
    by_pair = dict(tiles)
    entries = Tile._make(np.concatenate(parts) for parts in zip(EMPTY_TILE, *by_pair.values(), strict=True))
    return ENTRIES.encode(entries) | {PAIRS: encode_pairs({pair: len(tile.value) for pair, tile in by_pair.items()})}


def decode_tiles(arrays: Mapping[str, np.ndarray]) -> dict[Pair, Tile]:
    entries, spans = ENTRIES.decode(arrays), spans_of(decode_pairs(arrays[PAIRS]))
    return {pair: Tile._make(part[span] for part in entries) for pair, span in spans.items()}


def encode_pairs(counts: Mapping[Pair, int]) -> Ints:
    return np.array([(*pair, count) for pair, count in counts.items()], np.int64).reshape(-1, 3)


def decode_pairs(table: Ints) -> dict[Pair, int]:
    return {(i, j): count for i, j, count in table.tolist()}


def spans_of(counts: Mapping[Pair, int]) -> dict[Pair, slice]:
    """Where each pair is among the entries."""
    ends = np.cumsum(list(counts.values()), dtype=np.int64).tolist()
    return {pair: slice(end - count, end) for (pair, count), end in zip(counts.items(), ends, strict=True)}


def encode_runs(receipts: Sequence[Receipt]) -> Ints:
    return np.array([list(_RUN.encode(receipt).values()) for receipt in receipts], np.int64)


def decode_runs(table: Ints) -> list[Receipt]:
    return [_RUN.decode(dict(zip(_RUN.names, run, strict=True))) for run in table.tolist()]


def encode_column(column: Column) -> dict[str, Any]:
    return {
        **LISTS.encode(column.lists),
        "members": column.members,
        "values": column.fit.values,
        "slopes": column.fit.slopes,
        "sigma": column.sigma,
        "grad_y": column.grad_y,
        "claim": column.claim,
    }


def decode_column(arrays: Mapping[str, np.ndarray]) -> Column:
    return Column(
        members=arrays["members"],
        lists=LISTS.decode(arrays),
        fit=Fit(arrays["values"], arrays["slopes"]),
        sigma=float(arrays["sigma"]),
        grad_y=arrays["grad_y"],
        claim=arrays["claim"],
    )
