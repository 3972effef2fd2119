"""Images to tracks, teammate matches and loop edges; point clouds to scans.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
