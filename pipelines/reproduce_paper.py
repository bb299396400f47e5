"""Rerun the numerical study of Aybat and Wang's paper. Run it with nothing else running.

    pip install ".[benchmark]"
    python pipelines/reproduce_paper.py --out study                # about ten minutes
    python pipelines/reproduce_paper.py --out study --seconds 7200 # the paper's limit for a cell
    python pipelines/reproduce_paper.py --out study --quick        # tiny sizes, in under two minutes
    python pipelines/reproduce_paper.py comparison --out long --seconds 2400 --sizes 200 \\
        --functions paper-quadratic --solvers "P-APG(ALCC)" "P-APG(IPM)"    # only these two cells

It writes three figures and tables.md, or the parts that you name.
The paper's methods stop by its rule, and `auto` at a proved gap of 1e-4.
A solver that hits a limit is not given larger problems or more replications, unless you pass --every-cell.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.isolation import UnfinishedError, isolated
from benchmarks.study import SOLVERS, Cell, draw_figures, run_cell, small_histories
from benchmarks.tables import Rows, write_tables

FUNCTIONS = {"paper-exp": "exp(pᵀx)", "paper-quadratic": "½xᵀQx"}
COLUMNS = ["CPU s", "Wall s", "½‖y − ȳ‖²", "Gap", "Infeas.", "Iterations", "Proved gap", "Stopped by"]
ENDINGS = {"paper_rule": "the paper's rule", "optimal": "certificate", "max_time": "**time limit**"}
IN_MEMORY_TABLE = ("IPM", "ALCC", "P-APG(IPM)", "P-APG(ALCC)", "P-APG by columns", "auto")
PARTS = ("figures", "comparison", "replications", "memory")


class Study:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        quick = arguments.quick
        self.n, self.block_size, self.sizes = (8, 10, [20, 30]) if quick else (80, 100, [200, 400, 800, 1600])
        self.sizes, self.solvers = sorted(arguments.sizes or self.sizes), arguments.solvers
        self.replicated, self.replications = (30, 2) if quick else (800, 5)
        self.seconds = arguments.seconds or (0.5 if quick else 20.0)
        self._cells: dict[tuple[str, str, int, int], Cell | UnfinishedError] = {}

    def comparison(self, function: str) -> Rows:
        yield ["N", "Solver", *COLUMNS]
        for size in self.sizes:
            yield from ([str(size), solver, *self._row(solver, function, size, 0)] for solver in self.solvers)

    def replication(self, function: str) -> Rows:
        yield ["Solver", "Replication", *COLUMNS]
        for solver in [solver for solver in self.solvers if solver.startswith("P-APG")]:
            for seed in range(self.replications):
                yield [solver, str(seed + 1), *self._row(solver, function, self.replicated, seed)]

    def memory(self) -> Rows:
        """A solver that ran out of time has made its large allocations by then, but may not have peaked."""
        solvers = [solver for solver in self.solvers if solver in IN_MEMORY_TABLE]
        yield ["N", *solvers]
        for size in self.sizes:
            cells = [self._cell(solver, "paper-quadratic", size, 0, briefly=True) for solver in solvers]
            yield [str(size), *(_peak(cell) for cell in cells)]

    def _row(self, solver: str, function: str, size: int, seed: int) -> list[str]:
        easier = [cell for key, cell in self._cells.items() if key[:2] == (solver, function) and key[2] <= size]
        is_hopeless = any(isinstance(cell, UnfinishedError) or cell.report.status == "max_time" for cell in easier)
        if is_hopeless and not self.arguments.every_cell and (solver, function, size, seed) not in self._cells:
            return [""] * (len(COLUMNS) - 1) + ["not run"]
        cell = self._cell(solver, function, size, seed)
        if isinstance(cell, UnfinishedError):
            return [""] * (len(COLUMNS) - 1) + [f"**{cell}**"]
        measures = [cell.last[name] for name in ("loss", "normalized_duality_gap", "normalized_infeasibility")]
        return [
            f"{cell.cpu:.3g}",
            f"{cell.wall:.3g}",
            *(f"{measure:.2e}" for measure in measures),
            str(cell.report.n_iter),
            f"{cell.report.gap:.0e}",
            ENDINGS.get(cell.report.status, cell.report.status),
        ]

    def _cell(self, solver: str, function: str, size: int, seed: int, briefly: bool = False) -> Cell | UnfinishedError:
        if (key := (solver, function, size, seed)) not in self._cells:
            seconds = self.seconds / (4 if briefly else 1)
            given = solver, f"{function}:{size}x{self.n}", seed, self.block_size, seconds
            # An interior-point solve cannot be asked to stop, so there is a hard limit too.
            # In quick mode a tight one would only catch a slow start.
            limit = 1.25 * seconds + (30 if self.arguments.quick else 0)
            try:
                cell = isolated(limit, run_cell, *given, gigabytes=self.arguments.gigabytes)
                self._cells[key] = cell or UnfinishedError("refused for memory")
            except UnfinishedError as reason:
                self._cells[key] = reason
        return self._cells[key]

    @property
    def failures(self) -> list[str]:
        return [f"{key}: {cell}" for key, cell in self._cells.items() if str(cell).startswith(("failed", "crashed"))]


def _peak(cell: Cell | UnfinishedError) -> str:
    if isinstance(cell, Cell):
        return f"{cell.gigabytes:.2f}"
    return f"at least {cell.gigabytes:.2f}" if cell.gigabytes else str(cell)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the results")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seconds", type=float, help="the time limit of a cell (default 20)")
    parser.add_argument("--gigabytes", type=float, default=4, help="the memory limit of a cell (default 4)")
    parser.add_argument("--every-cell", action="store_true")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--sizes", nargs="+", type=int, help="numbers of points (default 200 400 800 1600)")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)!r}")
    arguments.out.mkdir(parents=True, exist_ok=True)

    parts, functions = arguments.parts or PARTS, {name: FUNCTIONS[name] for name in arguments.functions}
    if "figures" in parts:
        draw_figures(small_histories(1e-2, 12 if arguments.quick else 600, "alcc"), arguments.out)
    study, tables = Study(arguments), dict[str, Rows]()
    if "comparison" in parts:
        tables |= {f"Comparison with {label}": study.comparison(name) for name, label in functions.items()}
    if "replications" in parts:
        tables |= {f"Replications with {label}": study.replication(name) for name, label in functions.items()}
    if "memory" in parts:
        tables["Peak GB of the whole process"] = study.memory()
    preface = (
        f"n = {study.n}, blocks of {study.block_size}, γ = 1e-5, and {study.seconds:g} s for a cell. Gap and Infeas. "
        "are normalised. They and the loss are the last iterate's, which need not be feasible."
    )
    write_tables(arguments.out / "tables.md", preface, tables.items())
    for failure in study.failures:
        print(f"Fault: {failure}", file=sys.stderr)
    return 1 if study.failures else 0


if __name__ == "__main__":
    sys.exit(main())
