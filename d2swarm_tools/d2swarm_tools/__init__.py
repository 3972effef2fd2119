"""The d2swarm command: replay, the doctor, evaluation and the report.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
