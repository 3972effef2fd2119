"""A drone for each recording: ros2 launch d2swarm replay.launch.py recordings:='MH_01 MH_02' out:=out/hall"""

from launch import LaunchDescription

from d2swarm_ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    return describe(
        lambda launch: launch.replay(launch.arguments["recordings"], launch.arguments["rate"]),
        recordings=("", "Bags or data set folders, with spaces between them. REC@START:END is a slice, in seconds."),
        rate=("1.0", "The top speed at which they play."),
    )
