"""For colcon. The wheel is built by ../pyproject.toml."""

from setuptools import find_packages, setup

NAME = "d2swarm_tools"

setup(
    name=NAME,
    version="0.2.0",
    packages=find_packages(),
    package_data={
        "d2swarm": ["py.typed"],
        "d2swarm_tools.report": ["*.html"],
    },
    entry_points={"console_scripts": ["d2swarm = d2swarm_tools.cli:main", "node = d2swarm_ros.node:main"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
)
