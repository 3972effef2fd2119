"""The earlier place of `d2swarm_core.protocol`."""

from d2swarm_core.protocol import HEARTBEAT, MAX_TEAMMATES, VERSION, Parcel, Seal

__all__ = ["HEARTBEAT", "MAX_TEAMMATES", "VERSION", "Parcel", "Seal"]
