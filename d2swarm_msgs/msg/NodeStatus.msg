# How a node is doing. /diagnostics says the same in the standard form.
string node
string phase  # starting, running or stopped
string waiting_for  # a sentence on each line
int64 finished  # the last FinishRequest that it has served
int64 frames
int64 dropped_frames
float64 cpu_s
int64 bytes_sent
