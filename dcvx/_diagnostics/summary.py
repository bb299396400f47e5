"""A fit in a few plain lines."""

from dcvx._errors import listing
from dcvx._model import Model

_DIRECTIONS = {-1: " (decreasing)", 0: "", 1: " (increasing)"}


def summary(model: Model, location: str | None) -> str:
    report, options = model.report, model.options
    features = [name + _DIRECTIONS[sign] for name, sign in zip(model.labels, options.monotonic_cst, strict=True)]
    verdict = "is within" if report.gap <= options.tol else "is above"
    points = f"at {report.n_points:,} distinct points"
    if report.reduced:
        points = f"reduced to {report.n_points:,} weighted cells; the proof is for this reduced problem"
    lines = {
        "Status": f"{report.status}: the proved gap {report.gap:.1e} {verdict} tol {options.tol:g}",
        "Objective": f"{report.objective:.9g}; no fit can be below {report.lower_bound:.9g}",
        "Model": f"{options.shape} in {listing(features)}",
        "Gamma": f"{report.gamma:g}" + (", the last on the way to 0" if options.gamma == 0 else ""),
        "Data": f"{report.n_rows:,} rows {points}",
        "R-squared": f"{model.r_squared():.4f} on these {'cells' if report.reduced else 'rows'}",
        "Solver": f"{report.method}, {report.n_iter:,} iterations in {report.seconds:.1f} s, "
        f"blocks of {report.block_size:,}",
        "Store": location or "none; --out keeps the model",
    }
    return "\n".join(f"{label:<10} {text}" for label, text in lines.items())
