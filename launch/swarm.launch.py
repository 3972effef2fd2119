"""Several drones on one computer, as beside a simulator: ros2 launch d2swarm swarm.launch.py ids:=1,2,3"""

from launch import LaunchDescription

from d2swarm_ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    return describe(
        lambda launch: launch.drones(launch.arguments["ids"]),
        ids=("1,2", "The drones' ids. Each finds its sensors under /uav<id>."),
        use_sim_time=("false", "Follow /clock, as for a bag or a simulator."),
    )
