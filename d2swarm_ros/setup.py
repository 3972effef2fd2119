"""For colcon. The wheel is built by ../pyproject.toml."""

from setuptools import find_packages, setup

NAME = "d2swarm_ros"

setup(
    name=NAME,
    version="0.2.0",
    packages=find_packages(),
    package_data={NAME: ["*.cmake", "config/*.*", "config/*/*.*"]},
    entry_points={
        "console_scripts": ["outputs_node = d2swarm_ros.node:outputs", "drone_node = d2swarm_ros.node:drone"]
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
)
