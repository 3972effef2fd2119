<?xml version="1.0"?>
<package format="3">
  <name>d2swarm_tools</name>
  <version>0.2.0</version>
  <description>The d2swarm command and the Python API</description>
  <maintainer email="d2swarm@example.org">The d2swarm project</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>d2swarm_comm</exec_depend>
  <exec_depend>d2swarm_core</exec_depend>
  <exec_depend>d2swarm_estimation</exec_depend>
  <exec_depend>d2swarm_frontend</exec_depend>
  <exec_depend>d2swarm_io</exec_depend>
  <exec_depend>d2swarm_lio</exec_depend>
  <exec_depend>d2swarm_map</exec_depend>
  <exec_depend>d2swarm_pgo</exec_depend>
  <exec_depend>d2swarm_ros</exec_depend>
  <exec_depend>d2swarm_sim</exec_depend>
  <exec_depend>d2swarm_vins</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>python3-numba</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-onnxruntime-pip</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <exec_depend>python3-rich</exec_depend>
  <exec_depend>python3-rosbags-pip</exec_depend>
  <exec_depend>python3-scipy</exec_depend>
  <exec_depend>python3-typer</exec_depend>
  <exec_depend>python3-yaml</exec_depend>
  <!-- rosdep has no key for plotly or threadpoolctl. pip installs them, from ../pyproject.toml. -->

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
