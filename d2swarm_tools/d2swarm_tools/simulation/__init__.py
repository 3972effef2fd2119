"""Writes the simulator's flights to disk, in the formats of real recordings."""
