# The teammates that can be heard.
uint16[] ids
int64[] boots  # changes when that drone restarts
