# d2swarm settings. Keep only the lines that you change, and better defaults will reach you.

format: 1

# Which topics and streams of a recording or a drone are used.
inputs:
  # The IMU's topic. Empty: the one that the calibration names, or the only one.
  imu_topic: ""
  # The accelerometer's topic, where imu_topic has only the gyro. Empty: found by what the topics hold.
  accel_topic: ""
  # Image topics, in the order of the calibration's cameras. Empty: those that it names, or the only ones.
  camera_topics: []
  # The LiDAR's topic. Empty: the one that the calibration names, or the only one.
  lidar_topic: ""
  # The topic of the range to the other drone, for variable_baseline. Empty: the only Range with "uwb" in it.
  uwb_topic: ""
  # The unit in which the IMU gives its rate of turn. (auto | rad/s | deg/s)
  gyro_unit: "auto"
  # The unit in which the IMU gives its acceleration. (auto | m/s2 | g)
  accel_unit: "auto"
  # Take the times of LiDAR points that have none from their order. Turn it off for a simulator's instant
  # scans.
  infer_point_times: true
  # When the data contradict the calibration: correct it, and stop if that cannot be done; or only warn.
  # (correct | warn)
  checks: "correct"

# Feature tracking.
frontend:
  # Features tracked in each way that the rig looks, as a stereo pair does one. More than two share those of
  # two. (>= 20, <= 2000)
  features: 200
  # A frame becomes a keyframe when features have moved this far since the last one, rotation aside. (> 0)
  keyframe_parallax_deg: 1.0
  # The longest time between keyframes. (>= 0.1, <= 2.0)
  keyframe_interval_s: 0.5

# The sliding-window estimator (D²VINS).
vins:
  # Keyframes in the sliding window. (>= 4, <= 40)
  window: 10
  # The most landmarks that this drone solves for at once. (>= 20)
  max_landmarks: 1000
  # The most observations of those landmarks. (>= 100)
  max_sightings: 8000
  # Noise of a tracked feature, in pixels. (> 0)
  pixel_sigma: 0.5
  # Gyro noise in flight, in rad/s/√Hz, used where the calibration states less. Rotors shake an IMU. (> 0)
  min_gyro_noise: 0.0025
  # The same for the accelerometer, in m/s²/√Hz. (> 0)
  min_accel_noise: 0.03
  # Refine in flight the cameras' poses, focal lengths, centres, time offset and rolling shutter.
  calibrate: true
  # Each ADMM round waits for the teammate's previous one. Odometry itself never waits.
  synchronous: false
  # Track features in common with teammates, and agree on poses by ADMM. Else only places and the map locate
  # them.
  consensus: true
  # Let healthy teammates correct the odometry of a drone without stereo, within bounds. It needs `consensus`.
  coupled: false

# The cooperative filters (disc and cec). They take their noises, and `calibrate`, from `vins`.
filter:
  # Keyframe poses in the state. (>= 4, <= 30)
  clones: 11
  # Landmarks that disc keeps in its state for as long as they are tracked. cec keeps none. (>= 0, <= 200)
  slam_features: 30

# Variable-baseline stereo.
baseline:
  # The triangulation angle that the formation holds. 0 keeps the baseline fixed at its least. (>= 0, <= 30)
  angle_deg: 10.0
  # No setpoints bring the two drones closer than this. (> 0)
  min_baseline_m: 2.0
  # Noise of a UWB range. (> 0)
  range_sigma_m: 0.1
  # Where the UWB antenna is, in the IMU's frame.
  antenna_m: [0.0, 0.0, 0.0]

# LiDAR-inertial odometry (Swarm-LIO2).
lio:
  # Nearer points are taken to be the drone's own body, and dropped. (>= 0, <= 10)
  min_range_m: 0.4
  # How many points of each scan are registered and mapped. CPU time grows with it. (>= 300)
  points_per_scan: 3000
  # Points at least this reflective (0 to 255) may lie on a teammate's tape. Above 255, none does. (> 0)
  tape_reflectivity: 160.0

# Keyframe features, teammate matches and loop edges.
places:
  # The local features. The learned ones need `points_model`. All drones must use the same. (rootsift |
  # superpoint | xfeat)
  points: "rootsift"
  # The ONNX file of superpoint or xfeat; see `d2swarm model`.
  points_model: ""
  # The global descriptor. The learned ones need `signature_model`. All drones must use the same. (vlad |
  # netvlad | dinov2)
  signature: "vlad"
  # The ONNX file of netvlad or dinov2.
  signature_model: ""
  # Features in a keyframe, of 43 bytes each. A rig that looks four ways takes twice as many. (>= 50, <= 800)
  features: 300
  # In compact mode, some whole keyframes are sent unasked while a teammate is nearer than this. (>= 0)
  near_m: 3.0
  # Places kept for loops, of about 17 kB each. Beyond this, the older half is thinned out. (>= 10)
  max_kept: 4000

# The distributed pose graph (D²PGO).
pgo:
  # 6 also corrects roll and pitch, which gravity holds loosely. 4 takes them from the odometry, and is
  # cheaper. (4 | 6)
  degrees_of_freedom: 6
  # Two maps merge once this many loop edges between them agree. Raise it where places look alike. (>= 2, <=
  # 30)
  edges_to_merge: 4
  # A saved map to localise in. Its frame becomes `map`.
  load_map: ""
  # The file to save the map to when the run ends. With `load_map`, it gets the loaded map and the new
  # flights.
  save_map: ""

# The dense map.
dense:
  # Build a mesh of the surfaces. `--dense` sets it.
  enabled: false
  # By default 0.1 with a LiDAR, and 0.05 with cameras, which map near things four times finer still. (>=
  # 0.02, <= 1.0)
  voxel_m: null
  # What submaps may take of the radio, in kbit/s. With 0, and in the modes for thin links, none is sent. (>=
  # 0)
  bandwidth_kbps: 80.0

# What is sent to teammates.
comm:
  # compact sends whole keyframes only when asked, or when a teammate is near or unknown; greedy sends all.
  # fs_vip and mkcs_vip send map packets, for thin links. (compact | greedy | fs_vip | mkcs_vip)
  mode: "compact"
  # The most that one drone sends, in kbit/s. States go first, then consensus, then maps, then the rest. (>=
  # 50, <= 20000)
  bandwidth_kbps: 4000.0
  # A secret that all drones share, which authenticates their packets. It is never shown or saved.
  # key: (never shown)

# The radio model of replay. It has no effect in flight.
radio:
  # The least time that a packet takes. `--delay` sets it. (>= 0, <= 3600)
  delay_s: 0.004
  # The mean of a random time on top of the delay. It keeps packets in order. (>= 0, <= 3600)
  jitter_s: 0.001
  # The chance that a packet is lost, for each receiver on its own. `--loss` sets it. (>= 0, <= 1)
  loss: 0.0
  # The chance that a packet is held back for up to 0.1 s, so that later ones overtake it. (>= 0, <= 1)
  reorder: 0.0
  # Drones further apart do not hear each other. The distance is taken from the recordings' ground truth. (>
  # 0)
  range_m: null
  # Times, from the start, in which some drones are cut off from the rest: [{start_s: 5, end_s: 9, drones:
  # [3]}].
  partitions: []

# The airframe: x forward, y left, z up. It is `base_link`, and what the autopilot is told of.
body:
  # The IMU's position in the airframe.
  imu_xyz_m: [0.0, 0.0, 0.0]
  # The IMU's orientation in the airframe: roll, pitch and yaw about the fixed axes, as in URDF.
  imu_rpy_deg: [0.0, 0.0, 0.0]
  # The airframe's name in TF, from which the IMU's pose is then read. Empty: use the two settings above.
  frame: ""

# Odometry for the autopilot. Nothing is sent unless an address or a topic is given.
autopilot:
  # Where MAVLink ODOMETRY goes: udpout:HOST:PORT, udpin:HOST:PORT, tcp:HOST:PORT, or /dev/PORT,BAUD.
  mavlink: ""
  # The vehicle's MAVLink system id. null: the drone's id. (>= 1, <= 255)
  system_id: null
  # Where px4_msgs/VehicleOdometry goes. PX4's DDS bridge takes /fmu/in/vehicle_visual_odometry.
  px4_topic: ""
  # Where nav_msgs/Odometry goes, in MAVROS's frames. It takes /mavros/odometry/out.
  mavros_topic: ""
  # Messages a second. PX4 asks for 30 to 50. (>= 5, <= 100)
  rate_hz: 40.0

# The ROS 2 host.
ros:
  # A DDS domain for the radio alone, so that the drone's own topics can stay on board. null: use
  # ROS_DOMAIN_ID. (>= 0, <= 232)
  swarm_domain: null
  # The teammates' addresses, for a network without multicast. It needs swarm_domain.
  swarm_peers: []
