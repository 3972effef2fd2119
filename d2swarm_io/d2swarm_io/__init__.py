"""All that is read or stored: calibrations, recordings, sensor streams, run folders, maps and graph files.

Private: nothing here is public API. See docs/reference/api.md for what is.
"""
