<?xml version="1.0"?>
<package format="3">
  <name>d2swarm_lio</name>
  <version>0.2.0</version>
  <description>LiDAR-inertial odometry for swarms</description>
  <maintainer email="d2swarm@example.org">The d2swarm project</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>d2swarm_core</exec_depend>
  <exec_depend>d2swarm_estimation</exec_depend>
  <exec_depend>d2swarm_ros</exec_depend>
  <exec_depend>gtsam</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-scipy</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
