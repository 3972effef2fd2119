"""For colcon. The wheel is built by ../pyproject.toml."""

from setuptools import find_packages, setup

NAME = "d2swarm_core"

setup(
    name=NAME,
    version="0.2.0",
    packages=find_packages(),
    package_data={"d2swarm_core.messages": ["definitions/*.msg"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
)
