"""From the faults that an estimator finds at each frame to the health that it publishes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.messages.health import HEALTH, Health, HealthState
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.messages.sensors import INPUT_HEALTH

# Health speaks of the last second's step, so a fault counts for that long after it was last seen.
_HOLD_NS = NS_PER_S + NS_PER_S // 10
# What an estimate may drift by in each state, unseen by its own covariance: rad/s and m/s.
DRIFT_RATES = {HealthState.GOOD: (0.0, 0.0), HealthState.DEGRADED: (0.01, 0.2), HealthState.LOST: (0.1, 2.0)}


@dataclass(frozen=True)
class Fault:
    cause: str
    reason: str
    state: HealthState = HealthState.DEGRADED


class HealthMonitor:
    def __init__(self, component: Component) -> None:
        self._component = component
        self._published: Health | None = None
        self._last_fault_ns = self._last_ns = 0
        self._drift = np.zeros(2)  # rad and m, since health was last good
        self._input_faults: list[Fault] = []
        component.subscribe(INPUT_HEALTH, self._on_input_health)

    @property
    def state(self) -> HealthState:
        return HealthState(self._published.state) if self._published else HealthState.LOST

    def update(self, t_ns: int, faults: Iterable[Fault]) -> None:
        """Call at each frame, before its odometry is published. List root causes before their symptoms."""
        faults, before = [*self._input_faults, *faults], self._published
        if faults:
            self._last_fault_ns = t_ns
            health = Health(t_ns, int(max(fault.state for fault in faults)), faults[0].cause, faults[0].reason)
        elif before and before.state != HealthState.GOOD and t_ns - self._last_fault_ns < _HOLD_NS:
            health = replace(before, t_ns=t_ns, state=int(HealthState.DEGRADED))
        else:
            health = Health(t_ns, int(HealthState.GOOD))
        if health.state == HealthState.GOOD:
            self._drift[:] = 0.0
        elif before:
            self._drift += (t_ns - self._last_ns) / NS_PER_S * np.array(DRIFT_RATES[HealthState(health.state)])
        self._last_ns = t_ns
        if before is None or (health.state, health.cause) != (before.state, before.cause):
            self._published = health
            self._component.publish(HEALTH, health)

    def _on_input_health(self, health: Health) -> None:
        state = HealthState(health.state)
        self._input_faults = [] if state == HealthState.GOOD else [Fault(health.cause, health.reason, state)]

    def inflated(self, odometry: Odometry) -> Odometry:
        """The odometry, with covariances that allow for its health."""
        if self.state == HealthState.GOOD:
            return odometry
        rates = np.array(DRIFT_RATES[self.state])
        sigmas = np.maximum(self._drift, rates)  # at least a second's worth: a fault is noticed late
        return replace(
            odometry,
            covariance=odometry.covariance + np.diag(np.repeat(sigmas**2, 3)),
            velocity_covariance=odometry.velocity_covariance + rates[1] ** 2 * np.eye(3),
        )
