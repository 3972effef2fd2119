"""The package's ROS 2 nodes: `ros2 run d2swarm_frontend frontend_node`."""

from d2swarm_ros.node import run_node


def frontend() -> None:
    run_node("frontend")


def places() -> None:
    run_node("places")


def matcher() -> None:
    run_node("matcher", estimator="variable_baseline")
