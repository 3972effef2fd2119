"""The mathematics that estimators share.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
