cmake_minimum_required(VERSION 3.20)
project(d2swarm_msgs)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)

file(GLOB MESSAGES CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} msg/*.msg)
rosidl_generate_interfaces(${PROJECT_NAME} ${MESSAGES})

ament_export_dependencies(rosidl_default_runtime)
ament_package()
