# What crosses the radio. This layout and the tag are the same in every version of the protocol.
uint16 sender
uint16 receiver  # 0 for all
uint32 boot  # changes when the sender restarts
uint32 sequence  # counts the sender's packets, so that a repeated one is known
uint32 fragment  # on a reliable channel: counts the sender's fragments, and stays when one is sent again
uint16 part  # this fragment's place in its message
uint16 parts  # 0 on a channel that is not reliable
uint8 version
string channel
uint8[] payload  # the channel's message as CDR, or a part of it
uint8[] tag  # of all the above: CRC-32, or 16 bytes of HMAC-SHA256 with a swarm key
