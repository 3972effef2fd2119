"""Loop edges from matched scans, and the saved point-cloud map."""
