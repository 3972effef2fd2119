# One entry of a drone's log of map packets. Any drone that has it may pass it on.
uint16 sender
uint16 receiver  # 0 for all
uint16 origin  # the drone that made it
int64 log  # changes when the origin restarts
uint32 number  # its place in the log, from 0
uint8[] contents  # see docs/methods/packets.md; empty if the sender had no room to keep it
