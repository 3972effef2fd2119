"""The pages in docs/reference/figures, one for each area. A case replaces its own rows; the others stay."""

import os
import platform
import re
import sys
from pathlib import Path

from harness.figures import CASES

_PAGES = Path(__file__).resolve().parents[2] / "docs/reference/figures"
_HEAD = ["| case | figure | measured | target | met |", "|---|---|--:|--:|---|"]


def update(name, figures):
    area = CASES[name].area
    page = _PAGES / f"{area}.md"
    blocks = _blocks_by_case(page.read_text("utf-8") if page.exists() else "")
    blocks[name] = (_grid if _is_comparison(figures) else _rows)(name, figures)
    own = [blocks[name] for name, case in CASES.items() if case.area == area and name in blocks]
    rows = [row for block in own if block[0].startswith("|") for row in block]
    lines = [f"# Figures: {area}", "", sys.modules[area].__doc__.splitlines()[0], "", *_HEAD, *rows]
    lines += [line for title, *grid in own if not title.startswith("|") for line in ("", title, "", *grid)]
    lines += ["", f"Last written on: {_machine()}. [The method](../figures.md).", ""]
    page.write_text("\n".join(lines), "utf-8")


def _blocks_by_case(text):
    blocks, current = {}, []
    for line in text.splitlines():
        if first := re.match(r"(?:\| )?`(\w+)`: ", line):
            current = blocks[first[1]] = []
        if first or (line.startswith("|") and line not in _HEAD):
            current.append(line)
    return blocks


def _is_comparison(figures):
    """Figures without targets that are named `candidate: quantity` get a table of their own."""
    return all(": " in figure.name and not figure.target for figure in figures)


def _grid(name, figures):
    cells = {tuple(figure.name.split(": ", 1)): figure.measured for figure in figures}
    candidates, quantities = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    rows = [_row(one, *(cells.get((one, quantity), "") for quantity in quantities)) for one in candidates]
    return [_title(name), _row("", *quantities), "|---|" + "--:|" * len(quantities), *rows]


def _rows(name, figures):
    return [
        _row("" if k else _title(name), it.name, it.measured, it.target, it.target and ("yes" if it.met else "**no**"))
        for k, it in enumerate(figures)
    ]


def _title(name):
    return f"`{name}`: {CASES[name].description}"


def _row(*cells):
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
