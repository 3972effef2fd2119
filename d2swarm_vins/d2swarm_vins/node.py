"""The package's ROS 2 node: `ros2 run d2swarm_vins vins_node`."""

from d2swarm_ros.node import run_node


def vins() -> None:
    run_node("vins")
