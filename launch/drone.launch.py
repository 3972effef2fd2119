"""One drone with live sensors: ros2 launch d2swarm drone.launch.py id:=2 config:=d435i"""

from launch import LaunchDescription

from d2swarm_ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    return describe(
        lambda launch: launch.drones(launch.arguments["id"]),
        id=("1", "This drone's id. Every drone needs its own."),
        use_sim_time=("false", "Follow /clock, as for a bag."),
    )
