"""The package's ROS 2 node: `ros2 run d2swarm_pgo pgo_node`."""

from d2swarm_ros.node import run_node


def pgo() -> None:
    run_node("pgo")
