"""Checks a drone's calibration against what its sensors measure, and corrects it.

`run`, `doctor` and the nodes share these checks.
"""
