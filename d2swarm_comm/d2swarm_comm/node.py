"""The package's ROS 2 node: `ros2 run d2swarm_comm comm_node`."""

from d2swarm_ros.node import run_node


def comm() -> None:
    run_node("comm")
