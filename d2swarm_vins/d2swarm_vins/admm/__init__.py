"""D²VINS: sliding-window visual-inertial odometry, shared among drones by consensus ADMM. Start at estimator.py."""
