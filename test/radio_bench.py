"""A few Comm components on a made-up radio, which shares no code with the simulator's."""

import heapq
import itertools
from collections import defaultdict

import numpy as np

from d2swarm_comm.comm import Comm
from d2swarm_core import codec
from d2swarm_core.messages.radio import NEIGHBOURS, PACKETS, Packet
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import DRONE_STATES, DroneState
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings

S = 1_000_000_000
TICK = S // 20


def state(sender, t_ns, x=0.0, speed=0.0):
    T = np.eye(4)
    T[0, 3] = x
    return DroneState(sender, 1, t_ns, T, np.array([speed, 0, 0]), np.zeros(3), np.zeros(3), 0.0, 0, np.eye(4), 0.0)


class Drone:
    def __init__(self, air, drone_id, clock_ns, **comm):
        self.air, self.id, self.clock_ns = air, drone_id, clock_ns
        self.comm = Comm(drone_id, Rig(), Settings(comm=comm))
        self.got = defaultdict(list)  # for each topic: when, and what
        self.sent = []

    @property
    def now(self):
        return self.air.t + self.clock_ns

    def send(self, channel, message):
        self.route(self.comm.receive(channel.outgoing, message, self.now))

    def hear(self, data):
        self.route(self.comm.receive(PACKETS, codec.decode(data, Packet), self.now))

    def route(self, outputs):
        for topic, message in outputs:
            if topic is PACKETS:
                self.sent.append(codec.encode(message))
                self.air.broadcast(self, self.sent[-1])
            else:
                self.got[topic].append((self.air.t, message))

    def messages(self, channel):
        return [message for _, message in self.got[channel.incoming]]

    def neighbours(self):
        return self.got[NEIGHBOURS][-1][1].ids.tolist()

    def events(self, kind):
        return [event.text for _, event in self.got[EVENTS] if event.kind == kind]


class Air:
    """Like DDS, it also returns a packet to its sender."""

    def __init__(self, loss=0.0, delay_s=0.005, jitter_s=0.002, seed=0):
        self.loss, self.delay_s, self.jitter_s = loss, delay_s, jitter_s
        self.t = 1000 * S
        self.drones = []
        self._rng, self._flying, self._order = np.random.default_rng(seed), [], itertools.count()

    def add(self, drone_id, clock_s=0.0, **comm):
        self.drones.append(Drone(self, drone_id, round(clock_s * S), **comm))
        return self.drones[-1]

    def broadcast(self, sender, data):
        for drone in self.drones:
            if drone is sender or self._rng.random() >= self.loss:
                arrival = self.t + round((self.delay_s + self._rng.exponential(self.jitter_s)) * S)
                heapq.heappush(self._flying, (arrival, next(self._order), drone, data))

    def run(self, seconds, each_tick=None, states=False):
        for _ in range(round(seconds * 20)):
            end = self.t + TICK
            for drone in self.drones:
                drone.route(drone.comm.tick(drone.now))
                if states:
                    drone.send(DRONE_STATES, state(drone.id, drone.now))
            if each_tick:
                each_tick()
            while self._flying and self._flying[0][0] < end:
                self.t, _, drone, data = heapq.heappop(self._flying)
                if drone in self.drones:
                    drone.hear(data)
            self.t = end
