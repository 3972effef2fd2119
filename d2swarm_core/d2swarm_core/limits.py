"""Limits on input, well above real use. Past one, the input is refused before memory or time is spent on it."""

MAX_CAMERAS = 16
MAX_IMAGE_PIXELS = 64_000_000
MAX_SCAN_POINTS = 5_000_000
MAX_TEXT_BYTES = 1 << 18  # of a configuration or calibration file
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 10_000  # with aliases expanded
MAX_LINE_LENGTH = 10_000  # of a row in a table
MAX_BAG_CHUNK_BYTES = 1 << 28  # and so of one message
MAX_ARCHIVE_FILES = 2_000_000
MAX_ARCHIVE_EXPANSION = 200  # unpacked size over packed size
