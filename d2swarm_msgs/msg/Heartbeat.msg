# A drone's sign of life. It answers the last heartbeat of each teammate, which gives that one the clock offset.
int64 clock_ns  # when it was sent
uint16[] teammates
uint32[] boots
int64[] asked_ns  # clock_ns of that teammate's last heartbeat
int64[] heard_ns  # when it arrived, on the sender's clock
