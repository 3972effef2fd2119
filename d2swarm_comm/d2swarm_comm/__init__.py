"""The radio side of a drone: teammates, clocks, encoding and bandwidth.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
