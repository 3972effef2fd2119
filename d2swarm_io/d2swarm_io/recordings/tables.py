"""Streams stamped rows from text tables, as programs, people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import islice
from pathlib import Path
from statistics import median

from d2swarm_core.errors import InputError
from d2swarm_core.files import open_text
from d2swarm_core.limits import MAX_LINE_LENGTH
from d2swarm_io.streams.faults import Faults

_NS_PER_UNIT = {"ns": 1, "us": 10**3, "µs": 10**3, "ms": 10**6, "s": 10**9, "sec": 10**9}
_NUMBER = re.compile(r"[-+]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][-+]?\d{1,2})?")
_STAMP_NAME = re.compile(r"time|stamp|^t\b|^t_")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #REF!
_HEAD_ROWS = 60
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None})


class Table:
    """A table with a column of stamps. The separator, the header and the stamps' unit are found from its first rows.

    `shortest_step_s` picks the unit where the header names none that fits: the usual step between stamps is taken to
    lie between it and a thousand times it.
    """

    def __init__(self, path: Path, shortest_step_s: float) -> None:
        self.path = path
        head = list(islice(self._lines(), _HEAD_ROWS))
        self._separator = max(";\t|, ", key=lambda separator: self._rows_split_by(separator, head))
        rows = [(number, self._cells(line, self._separator)) for number, line in head]
        body = [(number, cells) for number, cells in rows if _is_data(cells)]
        if not body:
            seen = f"Its line {head[-1][0]} reads {head[-1][1][:80]!r}" if head else "It is empty"
            raise InputError(f"{path} has no rows of data, each a stamp as a plain number and its values. {seen}.")
        self._first_line, self.width = body[0][0], int(median(len(cells) for _, cells in body))
        self._header_line, self.names = self._header([row for row in rows if row[0] < self._first_line])
        self.stamp_column = next((k for k, name in enumerate(self.names) if _STAMP_NAME.search(name)), 0)
        if self._separator == "," and self.names and self.width > len(self.names):
            raise InputError(
                f"{path}, line {self._first_line}: {self.width} values stand under {len(self.names)} names. If "
                "commas also mark decimals, save the file with decimal points, or with semicolons between values."
            )
        self._ns_per_unit = self._stamp_unit([cells for _, cells in body], shortest_step_s)

    def rows(self, faults: Faults) -> Iterator[tuple[int, list[str]]]:
        """The stamp in ns and the cells of each row. A row that has no stamp or another width is noted and skipped."""
        for number, line in self._lines():
            if number <= self._header_line or _COMMENT.match(line):
                continue
            cells = self._cells(line, self._separator)
            stamp = self._stamp(cells)
            if stamp is not None and len(cells) == self.width and abs(t_ns := int(stamp * self._ns_per_unit)) < 2**62:
                yield t_ns, cells
            elif number > self._first_line or re.search(r"\d{3}", line):  # units may stand under the header
                text = f"{self.path}, line {number} is not a stamp and {self.width - 1} values; skipped: {line[:60]!r}."
                faults.note(f"{self.path.parent.name}: unreadable row", text)

    def columns(self, patterns: Sequence[str]) -> list[int]:
        """The columns whose names match the patterns; without such names, those that follow the stamp, in order."""
        named = [next((k for k, name in enumerate(self.names) if re.search(p, name)), -1) for p in patterns]
        if -1 not in named and len(set(named)) == len(named) and max(named) < self.width:
            return named
        others = [k for k in range(self.width) if k != self.stamp_column]
        if len(others) < len(patterns):
            raise InputError(f"{self.path} has {self.width} columns, and needs a stamp and {len(patterns)} more.")
        return others[: len(patterns)]

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self.path) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_LENGTH + 1), ""), 1):
                if len(line) > MAX_LINE_LENGTH:
                    raise InputError(f"{self.path}, line {number} is over the limit of {MAX_LINE_LENGTH} characters.")
                line = (line if line.isascii() else line.translate(_TYPOGRAPHY)).strip(" \n\0\x1a")
                if line.strip(',;|\t "'):
                    yield number, line

    def _rows_split_by(self, separator: str, head: list[tuple[int, str]]) -> int:
        return sum(_is_data(self._cells(line, separator)) for _, line in head)

    @staticmethod
    def _cells(line: str, separator: str) -> list[str]:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(None if separator == " " else separator)
        cells = [cell.strip(" \t'=\"") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _header(self, above: list[tuple[int, list[str]]]) -> tuple[int, list[str]]:
        """The line and names of the nearest row above the data that names a stamp. Rows above it are titles."""
        for number, cells in reversed(above):
            names = [cell.lstrip("#% ").lower() for cell in (cells[1:] if cells[:1] == ["#"] else cells)]
            if len(names) > 1 and any(map(_STAMP_NAME.search, names)):
                return number, [] if self._separator == " " and len(names) != self.width else names
        return self._first_line - 1, []

    def _stamp(self, cells: list[str]) -> int | Decimal | None:
        cell = cells[self.stamp_column] if self.stamp_column < len(cells) else ""
        if not _NUMBER.fullmatch(cell):
            return None
        return int(cell) if cell.isdigit() else Decimal(cell.replace(",", "."))

    def _stamp_unit(self, body: list[list[str]], shortest_step_s: float) -> int:
        stamps = [stamp for stamp in map(self._stamp, body) if stamp is not None]
        if not stamps:
            seen = "".join(body[0][self.stamp_column : self.stamp_column + 1])
            raise InputError(f"{self.path}, line {self._first_line}: the stamp {seen!r} is not a plain number.")
        if len(set(stamps)) <= len(stamps) // 4:
            raise InputError(
                f"{self.path}: the stamps repeat, such as {body[0][self.stamp_column]}. A spreadsheet rounds long "
                "numbers when it saves them: use the original file, or import that column as text."
            )
        name = self.names[self.stamp_column] if self.names else ""
        declared = [_NS_PER_UNIT[word] for word in re.findall(r"[a-zµ]+", name) if word in _NS_PER_UNIT]
        if len(set(stamps)) == 1:
            return declared[0] if declared else 1 if stamps[0] > 10**10 else 10**9
        ordered, stride = sorted(set(stamps)), min(len(set(stamps)) // 4 + 1, 10)  # stamps may come in bursts
        step = median(float(b - a) for a, b in zip(ordered, ordered[stride:], strict=False)) / stride / 1e9
        if declared and shortest_step_s <= step * declared[0] < 60:
            return declared[0]
        return next((unit for unit in (1, 10**3, 10**6) if step * unit >= shortest_step_s), 10**9)


def to_float(cell: str) -> float:
    """NaN where the cell holds no number."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return float("nan")


def _is_data(cells: list[str]) -> bool:
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    return len(cells) > 1 and not cells[0].startswith("#") and (numbers[0] or 2 * sum(numbers) >= len(cells))
