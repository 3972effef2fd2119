"""report.html: one file that opens offline. All text goes through `_element`, which escapes it."""

import html
import json
import re
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.status import Level
from d2swarm_io.run_folder.loader import Run, load_run
from d2swarm_io.run_folder.owned import OwnedFolder
from d2swarm_tools.evaluation import Evaluation, evaluate
from d2swarm_tools.report import tables
from d2swarm_tools.report.charts import sections
from d2swarm_tools.report.plotting import Chart, colour

_MOST_EVENTS = 500


class _Markup(str):
    """Text that is HTML already."""


def write_report(run: Run | Path, evaluation: Evaluation | None = None) -> Path:
    run = run if isinstance(run, Run) else load_run(run)
    evaluation = evaluation or evaluate(run)
    figures, charts = evaluation.figures(), sections(run, evaluation)
    body = [_header(run, charts), _problems(run), _cards(run, figures), _table(tables.drone_rows(run, figures))]
    body.append(_element("p", note) if (note := tables.truth_note(figures)) else "")
    for heading, group in charts.items():
        body += [_element("h2", heading, id=heading), _element("div", *map(_figure, group), **{"class": "charts"})]
    body += [_events(run), _settings(run)]
    plots = [{"data": chart.traces, "layout": chart.layout} for group in charts.values() for chart in group]
    parts = {
        "title": html.escape(run.folder.resolve().name),
        "body": "\n".join(body),
        "plots": json.dumps(plots, separators=(",", ":")).replace("<", "\\u003c"),
        "plotly": resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
    }
    template = Path(__file__).with_name("template.html").read_text("utf-8")
    page = re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], template)
    return OwnedFolder(run.folder).write("report.html", page.encode(errors="replace"))


def _element(tag: str, *children: object, **attributes: str) -> _Markup:
    opening = " ".join([tag, *(f'{name}="{html.escape(value)}"' for name, value in attributes.items())])
    inside = "".join(child if isinstance(child, _Markup) else html.escape(str(child)) for child in children)
    return _Markup(f"<{opening}>{inside}</{tag}>")


def _header(run: Run, headings: Iterable[str]) -> _Markup:
    count, estimators = len(run.drones), sorted({str(drone.summary.get("estimator", "")) for drone in run.drones})
    facts = [
        f"{count} drone{'s' * (count > 1)}",
        " and ".join(estimators),
        "radio off" * bool(run.summary.get("solo")),
        f"seed {run.summary['seed']}" if "seed" in run.summary else "",
        f"d2swarm {run.summary.get('d2swarm', '')}",
    ]
    links = [_element("a", heading, href=f"#{heading}") for heading in headings]
    links.append(_element("span", "Drag in a chart to zoom, and double-click to return."))
    title = _element("h1", "d2swarm ", _element("span", run.folder.resolve().name))
    return _element("header", title, _element("p", " · ".join(filter(None, facts))), _element("nav", *links))


def _problems(run: Run) -> str:
    items = [_element("li", problem) for problem in tables.problems(run)]
    return _element("ul", *items, id="problems") if items else ""


def _cards(run: Run, figures: dict[str, Any]) -> _Markup:
    values = tables.headline(run, figures) | tables.swarm_figures(run, figures)
    return _element("dl", *(_element("div", _element("dt", k), _element("dd", v)) for k, v in values.items()))


def _table(rows: list[dict[str, str]]) -> _Markup:
    def cell(title: str, text: str) -> _Markup:
        dot = [_element("i", style=f"background:{colour(int(text[3:]))}")] if title == "drone" else []
        return _element("td", *dot, text)

    head = _element("tr", *(_element("th", title) for title in rows[0]))
    lines = [_element("tr", *(cell(title, text) for title, text in row.items())) for row in rows]
    return _element("section", _element("table", head, *lines))


def _figure(chart: Chart) -> _Markup:
    caption = _element("figcaption", _element("b", chart.title), chart.note)
    return _element("figure", caption, _element("div"), **{"class": chart.size})


def _events(run: Run) -> str:
    events = [(event, drone.id) for drone in run.drones for event in drone.records("event")]
    gravest = sorted(events, key=lambda item: (-item[0]["level"], item[0]["t_ns"]))[:_MOST_EVENTS]
    rows = [
        {
            "time": f"{(event['t_ns'] - run.start_ns) / NS_PER_S:.2f} s",
            "drone": f"uav{drone}",
            "level": Level(min(event["level"], Level.ERROR)).name.lower(),
            "kind": event["kind"],
            "what happened": event["text"],
        }
        for event, drone in sorted(gravest, key=lambda item: item[0]["t_ns"])
    ]
    title = f"{len(rows)} of {len(events)} events; each drone's log.jsonl has them all"
    return _details(title if len(rows) < len(events) else f"All {len(events)} events", rows)


def _settings(run: Run) -> str:
    rows = [{"setting": key, "value": json.dumps(value)} for key, value in run.summary.get("settings", {}).items()]
    return _details("Settings that differ from the defaults", rows)


def _details(title: str, rows: list[dict[str, str]]) -> str:
    return _element("details", _element("summary", title), _table(rows)) if rows else ""
