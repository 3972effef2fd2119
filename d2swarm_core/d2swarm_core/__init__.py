"""Geometry, sensor models, settings, messages and the component interface.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
