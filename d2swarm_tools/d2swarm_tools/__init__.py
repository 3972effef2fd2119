"""The d2swarm command: recordings, replay, the wiring of a drone, evaluation and the report.

Private: nothing here is public API. See docs/api.md for what is.
"""
