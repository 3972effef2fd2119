"""The swarm's mesh, from those of the drones."""

from pathlib import Path

from d2swarm_map.dense import meshing, ply, surfels
from d2swarm_map.dense.meshing import Mesh
from d2swarm_tools.run_folder.loader import Run
from d2swarm_tools.run_folder.owned import OwnedFolder

MESH = "mesh.ply"


def write_swarm_mesh(run: Run) -> None:
    """Fuse the meshes of the map that most drones ended in. Those of other maps have no known place in it."""
    files = [run.folder / f"uav{drone.id}" / MESH for drone in max(run.maps, key=len)]
    if meshes := [read_mesh(file) for file in files if file.is_file()]:
        fused = meshes[0] if len(meshes) == 1 else meshing.mesh_of(surfels.stacked([mesh.vertices for mesh in meshes]))
        OwnedFolder(run.folder).write(MESH, ply.encode(fused))


def read_mesh(file: Path) -> Mesh:
    return ply.decode(file.read_bytes(), str(file))
