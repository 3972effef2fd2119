"""Drones for a replay in this process, for what the command line cannot ask."""

from d2swarm_core.drone import parts
from d2swarm_io.recordings import clocks, pair
from d2swarm_tools.replay import Drone


def drones_of(recordings, estimator, settings, first_also=None):
    """One for each recording. `first_also` holds further components of the first, by name."""

    def drone(number, recording, offset_ns):
        def build():
            own = {part.name: part.build(number, recording.rig, settings) for part in parts(estimator, False, settings)}
            return own | (first_also if first_also and number == 1 else {})

        return Drone(number, build, pair.messages_for(estimator, recording), recording.start_ns + offset_ns, offset_ns)

    return [drone(k + 1, *it) for k, it in enumerate(zip(recordings, clocks.offsets_ns(recordings), strict=True))]
