"""A fit in a few plain lines."""

from dcvx._errors import listing
from dcvx._model import Model

_DIRECTIONS = {-1: " (decreasing)", 0: "", 1: " (increasing)"}


def summary(model: Model, location: str | None) -> str:
    report, options = model.report, model.options
    verdict = "is within" if report.gap <= options.tol else "is above"
    points = f"at {report.n_points:,} distinct points"
    if report.reduced:
        points = f"reduced to {report.n_points:,} weighted cells; the proof is for this reduced problem"
    coef = zip(model.columns.term_labels, model.data.frame.user_coef(model.coef), strict=True)
    lines = {
        "Status": f"{report.status}: the proved gap {report.gap:.1e} {verdict} tol {options.tol:g}",
        "Objective": f"{report.objective:.9g}; no fit can be below {report.lower_bound:.9g}",
        "Model": _description(model),
        "Linear": listing([f"{label} {value:.6g}" for label, value in coef]),
        "Gamma": f"{report.gamma:g}{_origin_of_gamma(model)}",
        "Data": f"{report.n_rows:,} rows {points}",
        "R-squared": f"{model.r_squared():.4f} on these {'cells' if report.reduced else 'rows'}"
        + ("" if options.loss == "squared" else f", in the {options.loss} loss"),
        "Solver": f"{report.method}, {report.n_iter:,} iterations in {report.seconds:.1f} s, "
        f"blocks of {report.block_size:,}",
        "Store": location or "none; --out keeps the model",
    }
    return "\n".join(f"{label:<10} {text}" for label, text in lines.items() if text)


def _description(model: Model) -> str:
    options, labels = model.options, model.columns.convex_labels
    features = [name + _DIRECTIONS[sign] for name, sign in zip(labels, options.monotonic_cst, strict=True)]
    parts = [
        f"{options.shape} in {listing(features)}",
        options.loss != "squared" and f"{options.loss} at {options.tau:g}",
        options.homogeneous and "homogeneous",
        options.slope_bounds and "bounded slopes",
        options.lipschitz and f"slopes of norm at most {options.lipschitz:g}",
        model.kept is not None and f"{len(model.kept):,} planes",
        *model.identity["derived_by"],
    ]
    return "; ".join(str(part) for part in parts if part)


def _origin_of_gamma(model: Model) -> str:
    if search := model.identity["cross_validation"]:
        is_at_an_end = len(search["gammas"]) > 1 and model.options.gamma in (
            min(search["gammas"]),
            max(search["gammas"]),
        )
        return ", by cross-validation" + ("; it is at an end of the candidates, so try more" if is_at_an_end else "")
    return ", the last on the way to 0" if model.options.gamma == 0 else ""
