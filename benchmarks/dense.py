"""The dense map."""

import runpy
from pathlib import Path

import numpy as np

from harness import Figure, case, named_set, run, simulated_set


@case
def dense_room():
    """Two stereo drones for 30 s, a lap and a half with its loop closures, simulated, `--dense`."""
    from d2swarm_core import lie
    from d2swarm_io.run_folder.meshes import MESH
    from d2swarm_map.dense import ply
    from d2swarm_sim.rendering import make_room
    from d2swarm_tools.evaluation import align

    distances_to_boxes = runpy.run_path(str(Path(__file__).parents[1] / "test/surfaces.py"))["distances_to_boxes"]
    result = run(simulated_set("room", 2, 30), "--dense")
    drones = result.run.drones
    T_world_map = align([(drone.final, drone.ground_truth) for drone in drones]).T_truth_estimate
    vertices = lie.transform(T_world_map, ply.decode((result.run.folder / MESH).read_bytes(), MESH).vertices[:, :3])
    near = np.mean(distances_to_boxes(vertices, make_room(0).boxes) < 0.1)
    frames_per_keyframe = sum(d.summary["frames"] for d in drones) / sum(len(d.final.t_ns) for d in drones)
    sent = max(
        sum(size for channel, size in d.summary["bytes_by_channel"].items() if "submap" in channel) for d in drones
    )
    return [
        Figure("loop edges", sum(len(drone.records("loop")) for drone in drones), at_least=1),
        Figure("vertices", len(vertices)),
        Figure("share within 0.1 m of a true surface", near, at_least=0.9),
        Figure("CPU per keyframe", result.yardsticks("dense") * frames_per_keyframe, "yardsticks", at_most=5),
        Figure("submaps sent by the busiest drone, over the 40 s of replay", sent / 40e3, "kB/s", at_most=10),
    ]


@case
def dense_lidar():
    """One LiDAR drone for 30 s, rendered, `--dense`. It fuses five scans a second, however rare its keyframes are."""
    result = run([f"{named_set('lidar')[1]}@0:30"], "--dense")
    (drone,) = result.run.drones
    scans_per_keyframe = drone.summary["frames"] / len(drone.final.t_ns)
    return [
        Figure("CPU per scan", result.yardsticks("dense"), "yardsticks"),
        Figure("CPU per keyframe", result.yardsticks("dense") * scans_per_keyframe, "yardsticks", at_most=4),
    ]
