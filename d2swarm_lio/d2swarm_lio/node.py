"""The package's ROS 2 nodes: `ros2 run d2swarm_lio lio_node`."""

from d2swarm_ros.node import run_node


def lio() -> None:
    run_node("lio", estimator="lio")


def places() -> None:
    run_node("places", estimator="lio")


def scans() -> None:
    run_node("scans", estimator="livo")
