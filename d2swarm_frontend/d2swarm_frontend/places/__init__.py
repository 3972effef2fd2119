"""Place recognition: keyframe features, matches with teammates, and loop edges (D²SLAM, Sect. V-B, V-D and V-E)."""
