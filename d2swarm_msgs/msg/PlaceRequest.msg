# Asks the receiver for whole keyframes.
uint16 sender
uint16 receiver
int64[] keyframes
