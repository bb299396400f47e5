"""The dcvx page of Dask's dashboard, which shows the latest fit. This runs in the scheduler."""

import html
import math
import time
from functools import partial
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import BasicTicker, ColumnDataSource
from bokeh.models.annotations import Span
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure
from distributed.dashboard.components.scheduler import BOKEH_THEME, env
from distributed.dashboard.core import BokehApplication
from distributed.dashboard.scheduler import template_variables
from tornado.ioloop import IOLoop

_PAGE, _REFRESH_MILLISECONDS = "dcvx", 500
_PANELS = (
    ("Proved gap", "log", {"gap": "gap", "tol": "tol"}),
    ("Infeasibility of the iterate", "log", {"infeasibility": ""}),
    ("Objective", "linear", {"objective": "feasible fit", "lower_bound": "lower bound"}),
    ("Working set, in pairs", "linear", {"working_set": ""}),
)
_BLUE, _ORANGE = "#1f77b4", "#ff7f0e"
_FIGURE: dict[str, Any] = {"sizing_mode": "stretch_both", "tools": "", "toolbar_location": None}


def install(scheduler: Any, topic: str) -> None:
    variables = template_variables(scheduler)  # Dask's own pages build their navigation bar from this very dict
    if _PAGE in variables["pages"]:
        return
    prefix = next((app.prefix for app in scheduler.http_application.applications if hasattr(app, "app_paths")), "")
    application = BokehApplication({f"/{_PAGE}": partial(_document, topic)}, scheduler, prefix, variables)
    scheduler.http_application.add_application(application)
    application.initialize(IOLoop.current())
    application.start()
    variables["pages"].insert(1, _PAGE)


def _document(topic: str, scheduler: Any, extra: dict[str, Any], document: Any) -> None:
    source, balance = ColumnDataSource(_columns([])), _Balance()
    headline = Div(text="No fit has run yet.", styles={"font-size": "15px"})
    shown = None

    def refresh() -> None:
        nonlocal shown
        if not (events := scheduler.get_events(topic)):
            return
        _, last = events[-1]
        times, states = zip(*(event for event in events if event[1]["fit"] == last["fit"]), strict=True)
        headline.text = _headline(last, time.time() - times[0], last["client"] in scheduler.clients)
        if last is not shown:
            shown = last
            iterations = {state["progress"]["iteration"]: state["progress"] for state in states if state["progress"]}
            source.data = _columns(list(iterations.values()))
            balance.show(last["progress"]["block_seconds"] if last["progress"] else [])

    panels = [*(_panel(source, *panel) for panel in _PANELS), balance.plot]
    rows = [row(*part, sizing_mode="stretch_both") for part in (panels[:2], panels[2:])]
    refresh()
    document.add_periodic_callback(refresh, _REFRESH_MILLISECONDS)
    document.add_root(column(headline, *rows, sizing_mode="stretch_both"))
    document.title, document.template, document.theme = "Dask: dcvx", env.get_template("simple.html"), BOKEH_THEME
    document.template_variables.update(extra)


def _headline(state: dict[str, Any], seconds: float, is_connected: bool) -> str:
    phase, detail, progress = state["phase"], state["detail"], state["progress"]
    if phase not in ("done", "failed") and not is_connected:
        phase, detail = "failed", "the process that ran the fit has gone"
    text = f"<b>{html.escape(phase.capitalize())}</b>" + (f": {html.escape(detail)}" if detail else "")
    if progress:
        return (
            f"{text}<br>Iteration {progress['iteration']:,.0f} after {progress['seconds']:.1f} s: "
            f"gap {progress['gap']:.1e} against tol {progress['tol']:.0e}, at gamma {progress['gamma']:.3g}"
        )
    return text if phase in ("done", "failed") else f"{text}<br>The fit began {seconds:.0f} s ago."


def _columns(events: list[dict[str, Any]]) -> dict[str, Any]:
    """A logarithmic axis has no place for zero."""
    columns = {"iteration": [event["iteration"] for event in events]}
    for _, scale, lines in _PANELS:
        columns |= {name: [event[name] or (math.nan if scale == "log" else 0.0) for event in events] for name in lines}
    return columns


def _panel(source: ColumnDataSource, title: str, scale: Any, lines: dict[str, str]) -> Any:
    plot = figure(title=title, y_axis_type=scale, x_axis_label="Iteration", **_FIGURE)
    for (name, label), colour in zip(lines.items(), (_BLUE, _ORANGE), strict=False):
        style: dict[str, Any] = {"legend_label": label} if label else {}
        plot.line("iteration", name, source=source, color=colour, line_width=2, **style)
    return plot


class _Balance:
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
        ratio = f"the slowest took {slowest / mean:.2f} times the mean" if mean else "none reported"
        self.plot.title.text = f"Blocks: {ratio}"
