"""health.csv: a row at a drone's first pose, and at each change of its health."""

import csv
import io
from decimal import Decimal
from pathlib import Path

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import Health, HealthState
from d2swarm_io.run_folder import tum

HEADER = "t,state,reason\n"


def row(t_ns: int, health: Health) -> str:
    line = io.StringIO()
    cells = tum.stamp(t_ns), HealthState(health.state).name.lower(), " ".join(health.reason.split())
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue()


def read(file: Path) -> list[Health]:
    """Nothing for a run without the file. A last row that was cut off is left out."""
    changes = []
    lines = file.read_text("utf-8", "replace").split("\n")[1:-1] if file.is_file() else []
    for number, cells in enumerate(csv.reader(lines), 2):
        try:
            t, state, reason = cells
            changes.append(Health(int(Decimal(t) * NS_PER_S), int(HealthState[state.upper()]), reason=reason))
        except (ValueError, KeyError, ArithmeticError):
            raise InputError(f"{file}, line {number}, is not a time, a state and a reason. Delete that line.") from None
    return changes
