"""The dcvx page of Dask's dashboard, which shows the latest fit. This runs in the scheduler."""

import html
import math
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import BasicTicker, ColumnDataSource
from bokeh.models.annotations import Span
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure
from dask.utils import format_bytes

from dcvx._diagnostics import ITERATIONS, SECONDS_BETWEEN_EVENTS, STATES

# Each panel has a title, a scale, and the fields of `Progress` that it draws, with their labels.
_PANELS = (
    ("Proved gap", "log", {"gap": "gap", "tol": "tol"}),
    ("Infeasibility of the iterate", "log", {"infeasibility": ""}),
    ("Objective", "linear", {"objective": "feasible fit", "lower_bound": "lower bound"}),
    ("Working set, in pairs", "linear", {"working_set": ""}),
)
_BLUE, _ORANGE = "#1f77b4", "#ff7f0e"
_FIGURE: dict[str, Any] = {"sizing_mode": "stretch_both", "tools": "", "toolbar_location": None}


def fill_page(scheduler: Any, document: Any) -> None:
    """Lay out the page for one browser, and keep it up to date."""
    source, blocks = ColumnDataSource(_columns([])), _BlockBars()
    headline = Div(text="No fit has begun yet.", styles={"font-size": "15px", "min-height": "4.3em"})
    drawn = None

    def refresh() -> None:
        nonlocal drawn
        if not (states := scheduler.get_events(STATES)):
            return
        _, state = states[-1]
        events = [event for _, event in scheduler.get_events(ITERATIONS) if event["fit"] == state["fit"]]
        iterations = [progress for event in events for progress in event["iterations"]]
        last = iterations[-1] if iterations else None
        headline.text = _headline(state, last, is_connected=state["client"] in scheduler.clients)
        blocks.show(state["block_seconds"])
        if last is not drawn:
            drawn, source.data = last, _columns(iterations)

    panels = [*(_panel(source, *panel) for panel in _PANELS), blocks.plot]
    rows = [row(*part, sizing_mode="stretch_both") for part in (panels[:2], panels[2:])]
    refresh()
    document.add_periodic_callback(refresh, int(1000 * SECONDS_BETWEEN_EVENTS))
    document.add_root(column(headline, *rows, sizing_mode="stretch_both"))


def _headline(state: dict[str, Any], last: dict[str, float] | None, is_connected: bool) -> str:
    """Word the lines above the panels: the phase, the last iteration, and the time and the bytes."""
    phase, detail = state["phase"]
    if phase not in ("done", "failed") and not is_connected:
        phase, detail = "failed", "the process that ran the fit has gone"
    lines = [f"<b>{html.escape(phase.capitalize())}</b>" + (f": {html.escape(detail)}" if detail else "")]
    method = f"Method {html.escape(state['method'])}. " if state["method"] else ""
    if last:
        gap = f"gap {last['gap']:.1e} against tol {last['tol']:.0e}, at gamma {last['gamma']:.3g}"
        lines.append(f"{method}Iteration {last['iteration']:,.0f}: {gap}.")
    elif method:
        lines.append(method)
    spent = f"{_duration(state['seconds'])} since the start"
    if state["seconds_left"] is not None and phase not in ("done", "failed"):
        spent += f", and about {_duration(state['seconds_left'])} left"
    if any(state["bytes"]):
        spent += ". It has read {} from the store and written {}".format(*map(format_bytes, state["bytes"]))
    return "<br>".join([*lines, f"{spent}."])


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 100 * 60 else f"{seconds / 3600:,.1f} h"


def _columns(iterations: list[dict[str, float]]) -> dict[str, Any]:
    """Turn the iterations into the columns that the panels draw. A logarithmic axis has no place for zero."""
    columns = {"iteration": [one["iteration"] for one in iterations]}
    for _, scale, lines in _PANELS:
        zero = math.nan if scale == "log" else 0.0
        columns |= {name: [one[name] or zero for one in iterations] for name in lines}
    return columns


def _panel(source: ColumnDataSource, title: str, scale: Any, lines: dict[str, str]) -> Any:
    plot = figure(title=title, y_axis_type=scale, x_axis_label="Iteration", **_FIGURE)
    for (name, label), colour in zip(lines.items(), (_BLUE, _ORANGE), strict=False):
        style: dict[str, Any] = {"legend_label": label} if label else {}
        plot.line("iteration", name, source=source, color=colour, line_width=2, **style)
    return plot


class _BlockBars:
    """A bar for each block's time in the last iteration. The iteration waits for the slowest."""

    def __init__(self) -> None:
        self._source, self._mean = ColumnDataSource(), Span(dimension="width", line_dash="dashed")
        self.plot: Any = figure(title="", x_axis_label="Block", y_axis_label="Seconds", **_FIGURE)
        self.show([])
        self.plot.vbar("block", 0.8, "seconds", source=self._source, color="colour")
        self.plot.add_layout(self._mean)
        self.plot.y_range.update(start=0)
        self.plot.xaxis.ticker = BasicTicker(min_interval=1, num_minor_ticks=0)

    def show(self, seconds: list[float]) -> None:
        slowest, mean = max(seconds, default=0.0), sum(seconds) / max(len(seconds), 1)
        colours = [_ORANGE if one == slowest else _BLUE for one in seconds]
        self._source.data = {"block": list(range(len(seconds))), "seconds": seconds, "colour": colours}
        self._mean.update(location=mean, visible=mean > 0)
        ratio = f"the slowest took {slowest / mean:.2f} times the mean" if mean else "no times are reported"
        self.plot.title.text = f"Blocks: {ratio}"
