"""For colcon. The wheel is built by ../pyproject.toml."""

from setuptools import find_packages, setup

NAME = "d2swarm_lio"

setup(
    name=NAME,
    version="0.2.0",
    packages=find_packages(),
    entry_points={
        "console_scripts": [
            "lio_node = d2swarm_lio.node:lio",
            "places_node = d2swarm_lio.node:places",
            "scans_node = d2swarm_lio.node:scans",
        ]
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
)
