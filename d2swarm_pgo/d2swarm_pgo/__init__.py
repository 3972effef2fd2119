"""Asynchronous distributed pose graph optimisation (D²PGO).

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
