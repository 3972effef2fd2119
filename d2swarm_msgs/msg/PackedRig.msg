# The calibration, as the estimator has refined it.
uint8[] rig  # a zip file, as in Setup
