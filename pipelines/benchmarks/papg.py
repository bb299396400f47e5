"""The cases on which P-APG is timed, each in eight blocks or more."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import make_case
from benchmarks.measures import DATA
from dcvx._solvers.papg.costs import block_size_for

CASES = [
    *("paper-quadratic:1600x80", "bowl:2000x4", "bowl:10000x10", "flat:3000x3", "bowl:20000x4", "bowl:100000x4"),
    f"{DATA / 'diamonds.csv'}:price:carat,depth,table",
]
_TABLES = ("ccpp.csv:PE:AT,V,AP,RH", "gas_turbine.csv:NOX:AT,AP,AH,AFDP,GTEP,TIT,TAT,TEY,CDP")  # of the UCI repository
_LEAST_BLOCKS, _LARGE, _LEAST_BLOCKS_IF_LARGE = 8, 100_000, 32


def tables_in(folder: Path | None) -> list[str]:
    return [str(folder / table) for table in _TABLES] if folder else []


def in_blocks(name: str) -> tuple[int, dict[str, Any]]:
    """The number of blocks, and the options that give them."""
    points = len(np.unique(make_case(name).X, axis=0))
    least = _LEAST_BLOCKS if points < _LARGE else _LEAST_BLOCKS_IF_LARGE
    block_size = min(block_size_for(points, workers=1, threads=2), -(-points // least))
    return -(-points // block_size), {"method": "papg", "block_size": block_size}
