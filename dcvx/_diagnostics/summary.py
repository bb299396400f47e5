"""A model of any kind in a few plain lines."""

from html import escape
from typing import Self

from dcvx._model.interface import FittedModel


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    __slots__ = ("lines",)
    lines: list[tuple[str, str]]

    @classmethod
    def of(cls, model: FittedModel, location: str | None = None, for_command: bool = False) -> Self:
        lines = list(model.facts().items())
        if location or for_command:
            lines.append(("Store", location or "none; --out keeps the model"))
        lines += [("Hint", hint.worded(for_command)) for hint in model.hints()]
        summary = cls("\n".join(f"{label:<10} {text}" for label, text in lines))
        summary.lines = lines
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html_table(self.lines)


def html_table(lines: list[tuple[str, str]]) -> str:
    row = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
    return f"<table>{''.join(row.format(escape(label), escape(text)) for label, text in lines)}</table>"
