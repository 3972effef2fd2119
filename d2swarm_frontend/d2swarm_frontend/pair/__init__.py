"""For variable-baseline stereo: finds this drone's tracks in the other drone's keyframes."""
