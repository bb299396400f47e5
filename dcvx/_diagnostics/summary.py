"""A model of any kind in a few plain lines."""

import math
from collections.abc import Sequence
from html import escape
from typing import Self

import numpy as np

from dcvx._common.errors import listing, rounded
from dcvx._kernels.jit import Floats
from dcvx._model.interface import FittedModel

_MOST_TERMS = 25


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    __slots__ = ("html",)
    html: str

    @classmethod
    def of(cls, model: FittedModel, location: str | None = None, for_command: bool = False) -> Self:
        lines = fact_lines(model)
        if location or for_command:
            lines.append(("Store", location or "none; --out keeps the model"))
        lines += [("Hint", hint.worded(for_command)) for hint in model.hints()]
        summary = cls("\n".join(f"{label:<10} {text}" for label, text in lines))
        facts = html_table([line for line in lines if line[0] != "Linear"])
        summary.html = facts + coefficient_table(model, _MOST_TERMS)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def fact_lines(model: FittedModel) -> list[tuple[str, str]]:
    """List a model's facts with their labels, and below its data what was left out of the files."""
    lines = []
    for label, text in model.facts().items():
        lines.append((label, text))
        if label == "Data" and (left_out := model.notes.left_out):
            lines.append(("Left out", ", ".join(f"{kind} ({count:,})" for kind, count in left_out.items())))
    return lines


def coefficient_table(model: FittedModel, most_terms: int | None = None) -> str:
    """Lay out the coefficients of the linear term as HTML, which is empty if there are none."""
    columns, headings = model.columns, ["Linear term", "Coefficient"]
    terms = [[term, rounded(value)] for term, value in model.coefficients().items()]
    if errors := model.standard_errors():
        headings.append("Standard error")
        terms = [[term, value, rounded(errors[term], 2)] for term, value in terms]
    if not (shown := terms[:most_terms]):
        return ""
    notes = [f"There are {len(terms) - len(shown):,} more terms."] if len(shown) < len(terms) else []
    if baselines := [f"{columns.labels[at]}={levels[0]}" for at, levels in columns.levels.items()]:
        notes.append(f"A category's coefficient is its difference from the first: {listing(baselines)}.")
    return html_table(shown, headings) + "".join(f"<p>{escape(note)}</p>" for note in notes)


def aligned(values: Floats) -> list[str]:
    """Write a column with one number of decimals, which gives its typical value four digits or all that it has."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 1e-9 * sizes.max(initial=0)]  # The others are zero but for rounding.
    if not len(sizes) or not 1e-6 < (typical := np.median(sizes)) < 1e15:
        return [rounded(value) for value in values]
    most = max(0, 3 - math.floor(math.log10(typical)), 1 - math.floor(math.log10(np.quantile(sizes, 0.05))))
    decimals = next((fewer for fewer in range(most) if (sizes == sizes.round(fewer)).all()), most)
    return [f"{value:z,.{decimals}f}" for value in values]


def html_table(rows: Sequence[Sequence[str]], headings: Sequence[str] = ()) -> str:
    """Lay out rows that each start with a label. With `headings` the other cells are figures, and stand right."""

    def line(cells: Sequence[str], tag: str) -> str:
        side = "right" if headings else "left"
        others = "".join(f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>' for cell in cells[1:])
        return f'<tr><th style="text-align: left">{escape(cells[0])}</th>{others}</tr>'

    head = f"<thead>{line(headings, 'th')}</thead>" if headings else ""
    return f"<table>{head}{''.join(line(row, 'td') for row in rows)}</table>"
