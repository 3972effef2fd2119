"""Pose graphs as files."""
