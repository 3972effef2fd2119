"""The table in docs/figures.md. A case replaces its own rows; the rest of the page stays."""

import os
import platform
import re
from pathlib import Path

from harness.figures import CASES

_PAGE = Path(__file__).resolve().parents[2] / "docs/figures.md"
_BEGIN, _END = "<!-- make bench writes from here -->\n", "<!-- to here -->\n"
_HEAD = ["| case | figure | measured | target | met |", "|---|---|--:|--:|---|"]


def update(name, figures):
    before, _, rest = _PAGE.read_text("utf-8").partition(_BEGIN)
    old, _, after = rest.partition(_END)
    rows = _rows_by_case(old) | {name: [_row(name, figure, k == 0) for k, figure in enumerate(figures)]}
    lines = [f"Last written on: {_machine()}.", "", *_HEAD, *(row for case in CASES for row in rows.get(case, ()))]
    _PAGE.write_text(before + _BEGIN + "\n".join(lines) + "\n" + _END + after, "utf-8")


def _rows_by_case(table):
    rows, current = {}, []
    for line in table.splitlines():
        if first := re.match(r"\| `(\w+)`", line):
            current = rows[first[1]] = []
        if line.startswith("|"):
            current.append(line)
    return rows


def _row(name, figure, is_first):
    title = f"`{name}`: {CASES[name].description}" if is_first else ""
    met = "" if not figure.target else "yes" if figure.met else "**no**"
    cells = (title, figure.name, figure.measured, figure.target, met)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
