# Tells a teammate which fragments of its reliable messages have arrived.
uint32 boot  # of that teammate
uint32[] fragments
