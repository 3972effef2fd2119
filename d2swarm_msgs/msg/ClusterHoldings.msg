# Up to which version the sender has every LoopClusters of each origin. The receiver sends what is missing.
uint16 sender
uint16 receiver
bool is_answer
int64[] origins
uint32[] versions
