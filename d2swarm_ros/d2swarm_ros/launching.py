"""What the launch files share. It needs `launch` and `launch_ros`."""

import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, SetEnvironmentVariable, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from d2swarm_core.errors import InputError
from d2swarm_core.settings.loading import load_settings
from d2swarm_ros import discovery, plan

_SHARED_ARGUMENTS = {
    "calib": ("", "The calibration: a file or a folder. Without it, CameraInfo and /tf_static are read."),
    "config": ("", "A file of settings, or one of euroc, tum_vi, d435i, mid360 and ouster."),
    "set": ("", "Settings as KEY=VALUE, with spaces between them."),
    "params_file": ("", "A ROS parameter file, which every node gets."),
    "estimator": ("", "admm for cameras, lio for a LiDAR. By default, the rig chooses."),
    "solo": ("false", "Start no comm node."),
    "dense": ("false", "Also build a mesh of the surfaces."),
    "composed": ("false", "Host all of a drone's nodes in one process, which takes less CPU and memory."),
    "out": ("", "Where the results go. By default, a new folder in out/."),
    "rviz": ("false", "Also start rviz2."),
}


class Launch:
    """The user's launch arguments, and the actions that follow from them."""

    def __init__(self, context: LaunchContext) -> None:
        self.arguments: dict[str, str] = dict(context.launch_configurations)
        self._calib = plan.shipped(self._path("calib"), "calibration")
        self._config = plan.shipped(self._path("config"))
        self._assignments = shlex.split(self.arguments["set"]) + ["dense.enabled=true"] * self._flag("dense")
        self._settings = load_settings(self._config, self._assignments)
        self._out = self._path("out") or plan.new_flight_folder()
        self._choices = (
            self._settings,
            self._out,
            self.arguments["estimator"] or None,
            self._flag("solo"),
            self._calib,
            self._flag("composed"),
        )

    def drones(self, ids: str) -> list[Any]:
        words = ids.replace(",", " ").split()
        if not words or not all(word.isdecimal() for word in words):
            raise InputError(f"Drones' ids cannot be '{ids}'. Give whole numbers from 1.")
        plans = plan.plan_flight([int(word) for word in words], *self._choices)
        return self._nodes(plans, self._flag("use_sim_time"))

    def replay(self, recordings: str, rate: str) -> list[Any]:
        """It ends with the recordings."""
        specs = shlex.split(recordings)
        if not specs:
            raise InputError("There is nothing to replay. Give recordings:='REC1 REC2'.")
        options = [f"--rate={rate}", *(f"--set={text}" for text in self._assignments)]
        given = {"calib": self._calib, "config": self._config, "estimator": self.arguments["estimator"]}
        options += [f"--{name}={value}" for name, value in given.items() if value]
        command = [sys.executable, "-m", "d2swarm_tools", "play", *options, *specs]
        return [
            *(SetEnvironmentVariable(name, value) for name, value in discovery.local_variables().items()),
            *self._nodes(plan.plan_replay(specs, *self._choices), use_sim_time=True, on_exit=Shutdown()),
            ExecuteProcess(cmd=command, name="player", output="screen", on_exit=Shutdown()),
        ]

    def _nodes(self, plans: list[plan.NodePlan], use_sim_time: bool, **options: Any) -> list[Any]:
        shared = {"use_sim_time": use_sim_time, "config": str(self._config or ""), "set": self._assignments}
        files = [self.arguments["params_file"]] if self.arguments["params_file"] else []
        nodes = [
            Node(
                package=package,
                executable=executable,
                name=node.part,
                exec_name=f"uav{node.id}_{node.part}",
                namespace=node.namespace,
                parameters=[_typed(vars(node) | shared), *files],
                additional_env=plan.choose_dds_profile(node.part, self._settings),
                output="screen",
                **options,
            )
            for node in plans
            for package, executable in [node.program(self._settings)]
        ]
        if self._flag("rviz"):
            view = ["-d", str(plan.CONFIG / "swarm.rviz")]
            nodes.append(
                Node(package="rviz2", executable="rviz2", arguments=view, parameters=[{"use_sim_time": use_sim_time}])
            )
        return nodes

    def _path(self, name: str) -> Path | None:
        return Path(self.arguments[name]).expanduser() if self.arguments[name] else None

    def _flag(self, name: str) -> bool:
        value = self.arguments[name].lower()
        if value not in ("true", "false"):
            raise InputError(f"{name} cannot be '{self.arguments[name]}'. Give true or false.")
        return value == "true"


def describe(actions: Callable[[Launch], list[Any]], **arguments: tuple[str, str]) -> LaunchDescription:
    """Each argument has a default and a description."""
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in (arguments | _SHARED_ARGUMENTS).items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=lambda context: actions(Launch(context)))])


def _typed(parameters: dict[str, Any]) -> dict[str, Any]:
    """Launch would read text as YAML, so that a folder named 7 became a number. It cannot pass an empty list."""
    typed = {name: value for name, value in parameters.items() if value not in ("", [])}
    typed |= {name: ParameterValue(value, value_type=str) for name, value in typed.items() if isinstance(value, str)}
    if "set" in typed:
        typed["set"] = ParameterValue(typed["set"], value_type=list[str])
    return typed
