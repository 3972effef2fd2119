"""Ground truth, for the report only."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core.arrays import Array
from d2swarm_core.lie import pose
from d2swarm_io.recordings.tables import Table, to_float
from d2swarm_io.streams.faults import Faults


def read_poses(path: Path) -> tuple[Array, Array]:
    """Rising stamps in ns and poses (n, 4, 4) from a TUM file, or from a EuRoC `.csv`, whose quaternions start at w."""
    table = Table(path, shortest_step_s=1e-3)
    is_euroc = path.suffix.lower() == ".csv"
    position = [rf"^[pt]?_?(rs_r_)?{axis}\b" for axis in "xyz"]
    columns = table.columns(position + [rf"^q_?(rs_)?{axis}\b" for axis in ("wxyz" if is_euroc else "xyzw")])
    rows = {t_ns: [to_float(cells[column]) for column in columns] for t_ns, cells in table.rows(Faults())}
    t_ns = np.array(sorted(rows), np.int64)
    values = np.array([rows[stamp] for stamp in t_ns.tolist()]).reshape(-1, 7)
    valid = np.isfinite(values).all(axis=1) & (np.abs(values[:, 3:]).max(axis=1) > 0.1)
    quaternions = values[valid][:, [4, 5, 6, 3] if is_euroc else [3, 4, 5, 6]]
    return t_ns[valid], pose(Rotation.from_quat(quaternions).as_matrix(), values[valid, :3])
