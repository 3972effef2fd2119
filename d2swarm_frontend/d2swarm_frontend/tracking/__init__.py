"""Images to feature tracks, by optical flow over time and between cameras."""
