<?xml version="1.0"?>
<package format="3">
  <name>d2swarm</name>
  <version>0.2.0</version>
  <description>Decentralised SLAM for drone swarms: launch files and configurations</description>
  <maintainer email="d2swarm@example.org">The d2swarm project</maintainer>
  <license>Apache-2.0</license>

  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>d2swarm_msgs</depend>
  <exec_depend>d2swarm_ros</exec_depend>
  <exec_depend>d2swarm_tools</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>ros2launch</exec_depend>
  <exec_depend>rviz2</exec_depend>

  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
