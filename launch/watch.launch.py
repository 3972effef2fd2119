"""The ground station, with rviz2: ros2 launch d2swarm watch.launch.py set:=ros.swarm_domain=42"""

import shlex
import sys
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from d2swarm_ros.plan import CONFIG


def generate_launch_description() -> LaunchDescription:
    view = ["-d", str(CONFIG / "watch.rviz")]
    return LaunchDescription(
        [
            DeclareLaunchArgument("config", default_value="", description="The drones' settings, for comm.key."),
            DeclareLaunchArgument("set", default_value="", description="Settings as KEY=VALUE, with spaces between."),
            DeclareLaunchArgument("rviz", default_value="true", description="Also start rviz2."),
            OpaqueFunction(function=_station),
            Node(
                package="rviz2", executable="rviz2", arguments=view, condition=IfCondition(LaunchConfiguration("rviz"))
            ),
        ]
    )


def _station(context: LaunchContext) -> list[Any]:
    config, assignments = (context.launch_configurations[name] for name in ("config", "set"))
    options = [*[f"--config={config}"] * bool(config), *(f"--set={text}" for text in shlex.split(assignments))]
    command = [sys.executable, "-m", "d2swarm_tools", "watch", *options]
    return [ExecuteProcess(cmd=command, name="watch", output="screen", on_exit=Shutdown())]
