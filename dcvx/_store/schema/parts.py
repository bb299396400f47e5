"""The stored forms of what tasks write: the values of parts, and θ by block pair."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._model.routed import RowResults
from dcvx._problem.standardize import Standardized
from dcvx._problem.theta import EMPTY_TILE, Pair, Tile
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.papg.column import ChunkColumns, Column
from dcvx._solvers.papg.consensus import Totals
from dcvx._store.schema import Fields
from dcvx._store.schema.observations import encode_chunk

Kind = Callable[..., Any]  # It is the class of a part's value, or a function that makes the value from its arrays.
Listed = Mapping[str, Any]  # It has the name of a `generation`, and the name and checksum of each of its `parts`.

FOLDER = "theta"  # It holds the generations, whatever their parts are.
# A generation that is a whole θ has one of these indexes. Only format 2 wrote `columns`, with a `state` in each.
DENSE, PAIRS, RUNS, GROUPS, COLUMNS, STATE = "dense", "pairs", "runs", "groups", "columns", "state"
DIMENSIONS = {
    DENSE: ["point_block", "plane_block", "point", "plane"],
    PAIRS: ["pair", "i_j_count"],
    RUNS: ["run", "start_stop_entries_name_checksum"],
    GROUPS: ["group", "name_first_stop"],
    "position": ["entry"],
    "value": ["entry"],
}
ENTRIES = Fields(Tile, "position value")
LISTS = Fields(WorkingSet, "owner start point lam idle")
FIT = Fields(Fit, "values slopes")
_COMMITTED: dict[Kind, Fields[Any]] = {
    WorkingSet: LISTS,
    Fit: FIT,
    RowResults: Fields(RowResults, "fitted slopes"),
    Totals: Fields(Totals, "grad_y mean_grad_y demand blocks leaf_slopes"),
}


def encode_part(value: Any) -> Mapping[str, Any]:
    """Return a value as arrays. A named tuple that is never committed keeps the names that it has in the code."""
    if isinstance(value, ChunkColumns):
        return {f"{at}/{name}": array for at, one in enumerate(value) for name, array in _encode_column(one).items()}
    if isinstance(value, Standardized):
        return encode_chunk(value)
    if type(value) in _COMMITTED:
        return _COMMITTED[type(value)].encode(value)
    return value if isinstance(value, dict) else dict(value._asdict())


def decode_part(kind: Kind, arrays: Mapping[str, np.ndarray]) -> Any:
    if kind is ChunkColumns:
        by_block: dict[str, dict[str, np.ndarray]] = {}
        for path, array in arrays.items():
            block, _, name = path.partition("/")
            by_block.setdefault(block, {})[name] = array
        return ChunkColumns(decode_column(one, one["x"]) for one in by_block.values())
    return _COMMITTED[kind].decode(arrays) if kind in _COMMITTED else kind(**arrays)


def _encode_column(column: Column) -> dict[str, Any]:
    return {
        **LISTS.encode(column.lists),
        "members": column.members,
        "x": column.x,
        **FIT.encode(column.fit),
        "sigma": column.sigma,
        "grad_y": column.grad_y,
        "claim": column.demand,
    }


def decode_column(arrays: Mapping[str, np.ndarray], x: Floats) -> Column:
    """Format 2 did not store the members' features `x` with a column."""
    fit, sigma = FIT.decode(arrays), float(arrays["sigma"])
    return Column(arrays["members"], x, LISTS.decode(arrays), fit, sigma, arrays["grad_y"], arrays["claim"])


def encode_tiles(tiles: Iterable[tuple[Pair, Tile]]) -> dict[str, np.ndarray]:
    """Return the nonzeros, one pair after another, and the index of the pairs."""
    by_pair = dict(tiles)
    entries = Tile._make(np.concatenate(parts) for parts in zip(EMPTY_TILE, *by_pair.values(), strict=True))
    return ENTRIES.encode(entries) | {PAIRS: encode_pairs({pair: len(tile.value) for pair, tile in by_pair.items()})}


def decode_tiles(arrays: Mapping[str, np.ndarray]) -> dict[Pair, Tile]:
    entries = ENTRIES.decode(arrays)
    return {pair: Tile._make(part[span] for part in entries) for pair, span in spans_of(arrays[PAIRS]).items()}


def encode_pairs(counts: Mapping[Pair, int]) -> Ints:
    return np.array([(*pair, count) for pair, count in counts.items()], np.int64).reshape(-1, 3)


def spans_of(pairs: Ints) -> dict[Pair, slice]:
    """Return where each pair of an index is among the entries."""
    ends = np.cumsum(pairs[:, 2]).tolist()
    return {(i, j): slice(end - count, end) for (i, j, count), end in zip(pairs.tolist(), ends, strict=True)}
