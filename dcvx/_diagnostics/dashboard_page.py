"""The dcvx page of Dask's dashboard, which shows the latest fit. This runs in the scheduler."""

import math
from functools import partial
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource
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
_COLOURS = ("#1f77b4", "#ff7f0e")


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
    source, headline = ColumnDataSource(_columns([])), Div(text="No fit has run yet.", styles={"font-size": "15px"})
    shown = None

    def refresh() -> None:
        nonlocal shown
        events = [event for _, event in scheduler.get_events(topic)]
        if events and events[-1] is not shown:
            shown = events[-1]
            source.data = _columns([event for event in events if event["fit"] == shown["fit"]])
            headline.text = (
                f"<b>Iteration {shown['iteration']:,.0f}</b> after {shown['seconds']:.1f} s: "
                f"gap {shown['gap']:.1e} against tol {shown['tol']:.0e}, at gamma {shown['gamma']:.3g}"
            )

    panels = [_panel(source, *panel) for panel in _PANELS]
    rows = [row(*panels[at : at + 2], sizing_mode="stretch_both") for at in (0, 2)]
    refresh()
    document.add_periodic_callback(refresh, _REFRESH_MILLISECONDS)
    document.add_root(column(headline, *rows, sizing_mode="stretch_both"))
    document.title, document.template, document.theme = "Dask: dcvx", env.get_template("simple.html"), BOKEH_THEME
    document.template_variables.update(extra)


def _columns(events: list[dict[str, Any]]) -> dict[str, Any]:
    """A logarithmic axis has no place for zero."""
    columns = {"iteration": [event["iteration"] for event in events]}
    for _, scale, lines in _PANELS:
        columns |= {name: [event[name] or (math.nan if scale == "log" else 0.0) for event in events] for name in lines}
    return columns


def _panel(source: ColumnDataSource, title: str, scale: Any, lines: dict[str, str]) -> Any:
    settings: dict[str, Any] = {
        "y_axis_type": scale,
        "x_axis_label": "Iteration",
        "tools": "",
        "toolbar_location": None,
    }
    plot = figure(title=title, sizing_mode="stretch_both", **settings)
    for (name, label), colour in zip(lines.items(), _COLOURS, strict=False):
        style: dict[str, Any] = {"legend_label": label} if label else {}
        plot.line("iteration", name, source=source, color=colour, line_width=2, **style)
    return plot
