# Which map packets a drone has, and from whom it wants the rest.
uint16 sender
int64 own_log  # the log that the sender is writing
uint16[] origins
int64[] logs
uint32[] counts  # it has every packet below this number
uint16[] sources  # the teammate that should send the next ones; 0 for nobody
