# The pose of a Livox Mid-360 in the frame of its built-in IMU, in metres, in FAST-LIO's format.
mapping:
  extrinsic_T: [-0.011, -0.02329, 0.04412]
  extrinsic_R: [1, 0, 0, 0, 1, 0, 0, 0, 1]
