"""The swarm's mesh, from those of the drones."""

import pkgutil

from d2swarm_core.drone import FUSE_MESHES
from d2swarm_io.run_folder.loader import Run
from d2swarm_io.run_folder.owned import OwnedFolder

MESH = "mesh.ply"


def write_swarm_mesh(run: Run) -> None:
    """Fuse the meshes of the map that most drones ended in. Those of other maps have no known place in it."""
    files = [run.folder / f"uav{drone.id}" / MESH for drone in max(run.maps, key=len)]
    if meshes := {str(file): file.read_bytes() for file in files if file.is_file()}:
        OwnedFolder(run.folder).write(MESH, pkgutil.resolve_name(FUSE_MESHES)(meshes))
