"""The folder that a run leaves behind: writing it, one drone at a time, and reading it back.

See docs/reference/formats.md.
"""
