"""The visual-inertial estimators.

Private: nothing here is public API. See docs/api.md for what is.
"""
