"""The visual-inertial estimators.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
