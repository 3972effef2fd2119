"""Simulated worlds, flights, sensors and radio.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
