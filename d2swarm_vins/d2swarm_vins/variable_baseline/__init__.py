"""Variable-baseline stereo from two drones (Karrer and Chli). Start at estimator.py.

See docs/methods/variable_baseline.md.
"""
