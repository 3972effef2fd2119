"""A long flight with everything that goes wrong on a radio."""

import pickle
import runpy
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.drone import parts
from d2swarm_core.messages.graph import LOOP_EDGES, LoopEdge
from d2swarm_core.messages.matches import TEAMMATE_MATCHES
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.settings import Settings
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.tracks import SimulatedTracker, room_landmarks
from d2swarm_tools.replay import Drone, replay
from harness import Figure, case

_MINUTES, _DRONES = 30, 5


@case
def endurance():
    """Five stereo drones for 30 minutes: simulated tracks at 10 Hz and matches, 30% loss, partitions, restarts."""
    starts = range(100, 60 * _MINUTES, 200)
    partitions = [{"start_s": s, "end_s": s + 20, "drones": (k % _DRONES + 1,)} for k, s in enumerate(starts)]
    flights = {}
    for drone in camera_drones(_DRONES, 60 * _MINUTES):
        restarts_ns = [drone.frame_stamps[0] + s * drone.id * NS_PER_S for s in (70, 300) if drone.id > 3]
        flights[drone.id] = _Flight(drone, flights, [(int(t), int(t) + 10 * NS_PER_S) for t in restarts_ns])
    radio = RadioSettings(loss=0.3, delay_s=0.05, partitions=partitions)
    hosts = replay([flight.for_replay() for flight in flights.values()], radio)

    steady = [np.array(flight.minutes) for flight in flights.values() if not flight.outages]
    early, late = (np.mean([minutes[span] for minutes in steady], axis=(0, 1)) for span in (np.s_[3:8], np.s_[-5:]))
    return [
        Figure("minutes flown by every drone", min(len(f.minutes) for f in flights.values()), at_least=_MINUTES),
        Figure("times that tracking was lost", sum(flight.losses for flight in flights.values()), at_most=0),
        Figure("share of frames with a pose", sum(f.poses for f in flights.values()) / sum(h.frames for h in hosts)),
        Figure("odometry's time per frame, last 5 minutes over 4th to 8th", late[0] / early[0], at_most=1.2),
        Figure("odometry's state in bytes, last 5 minutes over 4th to 8th", late[1] / early[1], at_most=1.2),
    ]


class _Flight:
    """One drone with bare tracks in place of a front-end, and a stand-in for the place recogniser."""

    def __init__(self, drone, flights, outages):
        self.drone, self.outages, self._flights = drone, outages, flights
        slower = replace(drone, frame_stamps=drone.frame_stamps[::2])
        self.tracker = SimulatedTracker(slower, room_landmarks(count=1200), features=60)
        self.published, self.minutes, self.poses, self.losses = {}, [], 0, 0

    def for_replay(self):
        listeners = {
            KEYFRAMES: lambda keyframe: self.published.update({KEYFRAMES: [keyframe]}),
            ODOMETRY: lambda _: setattr(self, "poses", self.poses + 1),
            EVENTS: lambda event: setattr(self, "losses", self.losses + (event.kind == "lost")),
        }
        start_ns = int(self.drone.frame_stamps[0])
        return Drone(self.drone.id, self._build, self._messages(), start_ns, outages=self.outages, listeners=listeners)

    def _build(self):
        wanted = [part for part in parts("admm") if part.name not in ("frontend", "places")]
        components = {part.name: part.build(self.drone.id, self.drone.rig, Settings()) for part in wanted}
        self._vins, self.published = _Timed(components["vins"]), {}
        return components | {"vins": self._vins, "places": _Matcher(self, self._flights)}

    def _messages(self):
        samples = self.drone.imu.samples
        frames, source_s = self.tracker.frames(), 0.0
        for k in range(len(self.tracker.drone.frame_stamps)):
            start_s, tracks = time.process_time(), next(frames)
            source_s += time.process_time() - start_s
            rows = slice(max(20 * k - 9, 0), 20 * k + 11)
            yield ImuSamples(samples.t_ns[rows], samples.gyro[rows], samples.accel[rows])
            yield tracks
            if k % 600 == 599:  # the simulator's steady work is the yardstick of that minute
                self.minutes.append((self._vins.cpu_s / source_s, len(pickle.dumps(self._vins.component))))
                self._vins.cpu_s = source_s = 0.0


class _Matcher(Component):
    """About every 10 s, it matches the newest keyframe with some teammate's, from the truth plus noise."""

    def __init__(self, flight, flights):
        super().__init__(flight.drone.id, flight.drone.rig, Settings())
        self._flight, self._flights, self._rng = flight, flights, np.random.default_rng(flight.drone.id)
        self._match_newest = runpy.run_path(str(Path(__file__).parents[1] / "test/visual_swarm.py"))["match_newest"]
        self.subscribe(KEYFRAMES, self._on_keyframe)

    def _on_keyframe(self, keyframe):
        other = self._flights[(self.drone_id + self._rng.integers(_DRONES - 1)) % _DRONES + 1]
        if self._rng.random() < 1 / 25 and other.published and len(keyframe.track_ids) > 20:
            match = self._match_newest(self._flight, other, self._rng)
            ends = self.drone_id, match.keyframe, match.teammate, match.teammate_keyframe
            self.publish(TEAMMATE_MATCHES, match)
            self.publish(LOOP_EDGES, LoopEdge(*ends, match.T_imu_teammate, match.covariance))


class _Timed:
    """A component, with the CPU time of its handlers added up."""

    def __init__(self, component):
        self.component, self.cpu_s = component, 0.0

    def __getattr__(self, name):
        return getattr(self.component, name)

    def receive(self, *arguments):
        start_s = time.process_time()
        outputs = self.component.receive(*arguments)
        self.cpu_s += time.process_time() - start_s
        return outputs
