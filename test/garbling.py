"""Messages that were damaged on the sender, so that their checksums are good."""

import contextlib
import functools

import numpy as np

from d2swarm_comm import contents
from d2swarm_core import codec
from d2swarm_core.component import Component
from d2swarm_core.topics import CHANNELS


def damaged(data, rng):
    data = bytearray(data)
    start = rng.integers(len(data))
    match rng.integers(4):
        case 0:
            data[start] ^= 1 << rng.integers(8)
        case 1:
            del data[start:]
        case 2:
            data[start : start + 8] = rng.bytes(rng.integers(16))
        case _:
            data[start : start + 4] = b"\xff\xff\xff\x7f"
    return bytes(data)


class Garbler(Component):
    """Follows each message from a teammate with damaged copies. Those that pass comm's checks reach the drone."""

    def __init__(self, drone_id, rig, settings, copies):
        super().__init__(drone_id, rig, settings)
        self.heard = 0
        self._copies, self._rng, self._own = copies, np.random.default_rng(0), {}
        for channel in CHANNELS.values():
            self.subscribe(channel.incoming, functools.partial(self._garble, channel))

    def _garble(self, channel, message):
        if self._own.pop(id(message), None):
            return
        data, self.heard = codec.encode(message), self.heard + 1
        for _ in range(self._copies):
            with contextlib.suppress(ValueError):
                copy = contents.unpack(damaged(data, self._rng), channel.message_type)
                contents.require_addresses(copy, message.sender, self.drone_id)
                self.publish(channel.incoming, copy := contents.on_own_clock(copy, 0))
                self._own[id(copy)] = copy
