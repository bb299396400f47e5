"""A model of any kind in a few plain lines."""

from html import escape
from typing import Self

from dcvx._common.errors import listing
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
        summary.html = html_tables(lines, model, _MOST_TERMS)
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
        if label == "Data" and (left_out := model.input_notes.left_out):
            lines.append(("Left out", ", ".join(f"{kind} ({count:,})" for kind, count in left_out.items())))
    return lines


def html_tables(lines: list[tuple[str, str]], model: FittedModel, most_terms: int | None = None) -> str:
    """Lay out the lines as a table, with a second table of the coefficients in place of the line named Linear."""
    columns, terms = model.columns, [(term, f"{value:,.6g}") for term, value in model.coefficients().items()]
    if not terms:
        return f"<table>{_html_rows(lines, 'left')}</table>"
    shown = terms[:most_terms]
    notes = [f"There are {len(terms) - len(shown):,} more terms."] if len(shown) < len(terms) else []
    if baselines := [f"{columns.labels[at]}={levels[0]}" for at, levels in columns.levels.items()]:
        notes.append(f"A category's coefficient is its difference from the first: {listing(baselines)}.")
    return (
        f"<table>{_html_rows([line for line in lines if line[0] != 'Linear'], 'left')}</table>"
        '<table><thead><tr><th style="text-align: left">Linear term</th><th>Coefficient</th></tr></thead>'
        f"{_html_rows(shown, 'right')}</table>" + "".join(f"<p>{escape(note)}</p>" for note in notes)
    )


def _html_rows(lines: list[tuple[str, str]], alignment: str) -> str:
    row = '<tr><th style="text-align: left">{}</th><td style="text-align: {}">{}</td></tr>'
    return "".join(row.format(escape(label), alignment, escape(text)) for label, text in lines)
