"""Map packets and the dense map.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
