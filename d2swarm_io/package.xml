<?xml version="1.0"?>
<package format="3">
  <name>d2swarm_io</name>
  <version>0.2.0</version>
  <description>All that is read or stored: calibrations, recordings, sensor streams, run folders, maps and graph files</description>
  <maintainer email="d2swarm@example.org">The d2swarm project</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>d2swarm_core</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <exec_depend>python3-rosbags-pip</exec_depend>
  <exec_depend>python3-scipy</exec_depend>
  <exec_depend>python3-yaml</exec_depend>
  <!-- rosdep has no key for backports.zstd or lz4. pip installs them, from ../pyproject.toml. -->

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
