"""The package's ROS 2 nodes: `ros2 run d2swarm_map map_node`."""

from d2swarm_ros.node import run_node


def dense() -> None:
    run_node("dense", **{"dense.enabled": True})


def packets() -> None:
    run_node("packets")
