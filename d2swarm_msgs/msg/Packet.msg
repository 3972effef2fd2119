# What crosses the radio.
uint16 sender
uint16 receiver  # 0 for all
string channel
uint8[] payload  # the channel's message, as CDR
