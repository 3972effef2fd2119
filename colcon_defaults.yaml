# colcon does not look below a folder that has a package.xml. With this file, `colcon build` here finds every package.
build:
  paths: [".", "d2swarm_*"]
list:
  paths: [".", "d2swarm_*"]
