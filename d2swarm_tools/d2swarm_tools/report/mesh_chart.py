"""The dense map, with the drones' paths."""

import numpy as np

from d2swarm_core.errors import InputError
from d2swarm_io.run_folder.loader import Run
from d2swarm_io.run_folder.meshes import MESH
from d2swarm_map.dense import meshing, ply, surfels
from d2swarm_tools.report.plotting import Chart, line, numbers

_MOST_VERTICES = 50_000
_OVERHEAD_M = 0.3  # what is higher than this above the highest drone would hide the view


def mesh_charts(run: Run) -> list[Chart]:
    try:
        mesh = ply.decode((run.folder / MESH).read_bytes(), str(run.folder / MESH))
    except (OSError, InputError):  # no dense map, or a file of the user's
        return []
    paths = {drone.id: drone.final.positions for drone in max(run.maps, key=len) if len(drone.final.t_ns)}
    top_m = max((path[:, 2].max() for path in paths.values()), default=np.inf) + _OVERHEAD_M
    while len(shown := mesh.vertices[mesh.vertices[:, 2] < top_m]) > _MOST_VERTICES:
        shown[:, surfels.SIZE] = np.maximum(shown[:, surfels.SIZE], 1.5 * shown[:, surfels.SIZE].min())
        mesh = meshing.mesh_of(shown)
    used, corners = np.unique(mesh.triangles[(mesh.vertices[mesh.triangles, 2] < top_m).all(1)], return_inverse=True)
    if not len(used):
        return []
    vertices = mesh.vertices[used].astype(float)
    surface = {
        "type": "mesh3d",
        **dict(zip("xyz", vertices[:, surfels.POSITION].round(3).T.tolist(), strict=True)),
        **dict(zip("ijk", corners.reshape(-1, 3).T.tolist(), strict=True)),
        "intensity": vertices[:, surfels.GREY].astype(int).tolist(),
        "colorscale": [[0, "#334155"], [1, "#f1f5f9"]],
        "lighting": {"ambient": 0.65, "diffuse": 0.6, "specular": 0},
        "showscale": False,
        "hoverinfo": "x+y+z",
    }
    flights = [line(i, *p.T[:2], width=4) | {"type": "scatter3d", "z": numbers(p[:, 2])} for i, p in paths.items()]
    scene = {"aspectmode": "data", "camera": {"eye": {"x": -1.1, "y": -1.1, "z": 1.5}, "center": {"z": -0.3}}}
    note = f"From {MESH}, cut off just above the highest drone. Drag to turn it."
    return [Chart("Surfaces", [surface, *flights], {"scene": scene}, note, "map")]
