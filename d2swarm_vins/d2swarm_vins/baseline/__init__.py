"""Variable-baseline stereo from two drones (Karrer and Chli). Start at estimator.py; see docs/baseline.md."""
