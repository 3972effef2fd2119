"""The tables in docs/figures.md, one for each area. A case replaces its own rows; the rest of the page stays."""

import itertools
import os
import platform
import re
import sys
from pathlib import Path

from harness.figures import CASES

_PAGE = Path(__file__).resolve().parents[2] / "docs/figures.md"
_BEGIN, _END = "<!-- make bench writes from here -->\n", "<!-- to here -->\n"
_HEAD = ["| case | figure | measured | target | met |", "|---|---|--:|--:|---|"]


def update(name, figures):
    before, _, rest = _PAGE.read_text("utf-8").partition(_BEGIN)
    old, _, after = rest.partition(_END)
    blocks = _blocks_by_case(old) | {name: (_grid if _is_comparison(figures) else _rows)(name, figures)}
    lines = [f"Last written on: {_machine()}."]
    for area, names in itertools.groupby(filter(blocks.get, CASES), lambda name: CASES[name].area):
        own = [blocks[name] for name in names]
        rows = [row for block in own if block[0].startswith("|") for row in block]
        lines += ["", f"## {area}", "", sys.modules[area].__doc__.splitlines()[0], "", *_HEAD, *rows]
        lines += [line for title, *grid in own if not title.startswith("|") for line in ("", title, "", *grid)]
    _PAGE.write_text(before + _BEGIN + "\n".join(lines) + "\n" + _END + after, "utf-8")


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
