cmake_minimum_required(VERSION 3.20)
project(d2swarm NONE)

find_package(ament_cmake REQUIRED)

find_path(MESSAGES_PREFIX share/d2swarm_msgs/package.xml PATHS ENV AMENT_PREFIX_PATH ENV CMAKE_PREFIX_PATH)
if(NOT MESSAGES_PREFIX)
  message(FATAL_ERROR
    "colcon found only this package, because it does not look below a folder that has a package.xml. Build with:\n"
    "  colcon build --paths ${CMAKE_CURRENT_SOURCE_DIR} ${CMAKE_CURRENT_SOURCE_DIR}/d2swarm_*")
endif()

install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME})

ament_package()
