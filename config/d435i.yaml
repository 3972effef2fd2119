# RealSense D435i. Without --calib, the rig is read from CameraInfo and /tf_static. Start the driver so:
#   ros2 launch realsense2_camera rs_launch.py enable_infra1:=true enable_infra2:=true enable_color:=false \
#     enable_depth:=false enable_gyro:=true enable_accel:=true unite_imu_method:=2 depth_module.infra_profile:=640x480x30
# and turn the projector off, whose dots move with the camera:
#   ros2 param set /camera/camera depth_module.emitter_enabled 0
format: 1
inputs:
  imu_topic: /camera/imu
  camera_topics: [/camera/infra1/image_rect_raw, /camera/infra2/image_rect_raw]
