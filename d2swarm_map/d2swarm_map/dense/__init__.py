"""The dense map: depth, fused into TSDF submaps that move with the pose graph. Start at dense_map.py."""
