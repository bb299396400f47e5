"""Single runs of the paper's numerical study, and its figures."""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

import dcvx
from benchmarks.cases import make_case
from benchmarks.isolation import peak_gigabytes

_RULE, _PRINTED = {"stop": "paper"}, {"stop": "paper", "as_printed": True}
SOLVERS: dict[str, dict[str, Any]] = {
    "IPM": {"method": "ipm", "method_options": _RULE},
    "ALCC": {"method": "alcc", "method_options": _RULE},
    "P-APG(IPM)": {"method": "papg", "block_solver": "ipm", "method_options": _PRINTED},
    "P-APG(ALCC)": {"method": "papg", "block_solver": "alcc", "method_options": _PRINTED},
    "P-APG(Newton)": {"method": "papg", "method_options": _PRINTED},
    "P-APG by columns": {"method": "papg", "method_options": _RULE},
    "auto": {},
}


class Cell(NamedTuple):
    cpu: float
    wall: float
    report: dcvx.Report
    last: dict[str, float]  # of the history
    gigabytes: float


def run_cell(solver: str, case: str, seed: int, block_size: int, seconds: float) -> Cell | None:
    """None if dcvx projects that the solver cannot fit in this machine's memory."""
    X, y, options = make_case(case, seed)
    warnings.simplefilter("ignore")
    for method in ("papg", "dual-ascent"):  # loads the kernels
        dcvx.ConvexRegressor(method=method, block_size=10, max_iter=3).fit(X[:20, :2], y[:20])
    model = dcvx.ConvexRegressor(**options, **SOLVERS[solver], block_size=block_size, max_time=seconds)
    cpu, wall = time.process_time(), time.perf_counter()
    try:
        model.fit(X, y)
    except ValueError as error:
        if "needs" in str(error):
            return None
        raise
    cpu, wall, history = time.process_time() - cpu, time.perf_counter() - wall, model.to_xarray().drop_dims("row")
    last = {str(name): float(column[-1]) for name, column in history.items()}
    return Cell(cpu, wall, model.report_, last, peak_gigabytes())


def small_histories(gamma: float, iterations: int, block_solver: str) -> dict[str, xr.Dataset]:
    """n = 5, N = 100 and K = 2, with both methods as printed."""
    X, y, _ = make_case("paper-quadratic:100x5")
    model = dcvx.ConvexRegressor(gamma=gamma, standardize=False, block_size=50, tol=1e-12, max_iter=iterations)
    model.set_params(block_solver=block_solver, method_options={"as_printed": True})
    with warnings.catch_warnings(action="ignore"):
        return {
            label: model.set_params(method=method).fit(X, y).to_xarray()
            for label, method in (("P-APG", "papg"), ("Dual gradient ascent", "dual-ascent"))
        }


def draw_figures(histories: dict[str, xr.Dataset], folder: Path) -> None:
    later = histories["P-APG"].isel(iteration=slice(histories["P-APG"].sizes["iteration"] // 4, None))
    for file, title, column, runs in (
        ("gap.png", "Duality gap θᵀCη", "duality_gap", histories),
        ("gap-papg.png", "Duality gap of P-APG, later iterations", "duality_gap", {"P-APG": later}),
        ("infeasibility.png", "Distance to the feasible region", "infeasibility", histories),
    ):
        figure = Figure(figsize=(4.4, 3.2), layout="constrained")
        ax = figure.subplots()
        for label, history in runs.items():
            ax.plot(history.iteration, history[column], label=label)
        if column == "infeasibility":
            ax.set_yscale("log")
        else:
            ax.axhline(0, color="tab:red", linewidth=0.8)
        ax.set(title=title, xlabel="Iteration")
        ax.legend()
        figure.savefig(folder / file, dpi=90)
