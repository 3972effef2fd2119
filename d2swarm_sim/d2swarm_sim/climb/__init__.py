"""Two drones that climb over terrain, each flown by an autopilot that follows its own estimator."""
