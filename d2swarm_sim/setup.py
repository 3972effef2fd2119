"""For colcon. The wheel is built by ../pyproject.toml."""

from setuptools import find_packages, setup

NAME = "d2swarm_sim"

setup(
    name=NAME,
    version="0.2.0",
    packages=find_packages(),
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
)
