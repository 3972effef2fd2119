"""The loop of replay. Nothing that is sent arrives within the radio's least delay, so for that long the drones are
independent, and can be advanced in any order or at once with the same result."""

import contextlib
import gc
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_io.run_folder.summary import start_run, write_summary
from d2swarm_io.run_folder.writer import DroneWriter
from d2swarm_sim.radio import Locator, Radio
from d2swarm_tools.replay.drone_host import NEVER, Drone, DroneHost, Step
from d2swarm_tools.replay.warming import warm_up
from d2swarm_tools.replay.workers import Worker, call_all, process_count, start_workers

_LONGEST_STRIDE_NS = NS_PER_S // 2
_LONGEST_SILENCE_NS = 60 * NS_PER_S  # of all sensors at once; the rest of a longer one is skipped


def replay(
    drones: Sequence[Drone],
    radio: RadioSettings | None,
    out: Path | None = None,
    *,
    seed: int = 0,
    workers: int = 1,
    settle_s: float = 10.0,
    locate: Locator | None = None,
    keep: Collection[Path] = (),
    proceed: Callable[[int], bool] = lambda frames: True,
) -> list[DroneHost]:
    """Fly the drones until their messages end, and `settle_s` longer so that their maps agree. Then finish them.

    With no `radio`, nothing that is sent arrives. `out` becomes a run folder, from which an earlier run's files go, but
    for those in `keep`. `proceed` is told the frames done so far, and ends the run by returning False. The hosts that
    are returned show the drones' last state only with one worker.
    """
    hosts = [DroneHost(drone) for drone in drones]
    warm_up([component for host in hosts for component in host.components.values()], process_count(workers))
    offsets_ns = {drone.id: drone.offset_ns for drone in drones}
    air = Radio[bytes](radio, offsets_ns, seed, min(drone.start_ns for drone in drones), locate) if radio else None

    def open_writer(drone_id: int) -> DroneWriter | None:
        return DroneWriter(out, drone_id, offsets_ns, keep) if out else None

    if out:
        start_run(out, offsets_ns, keep)
    with contextlib.ExitStack() as stack:
        gc.freeze()  # the collector need not walk the loaded libraries, nor a fork copy them
        stack.callback(gc.unfreeze)
        pool = stack.enter_context(start_workers(hosts, open_writer, workers))
        if out:
            stack.callback(write_summary, out)
        stack.callback(call_all, [(worker, ("finish",)) for worker in pool])
        steps = call_all([(worker, ("start",)) for worker in pool])
        if out:
            write_summary(out)
        _run_to_end(pool, steps, air, round(settle_s * NS_PER_S), proceed)
    return hosts


def _run_to_end(
    pool: list[Worker], steps: dict[int, Step], air: Radio[bytes] | None, settle_ns: int, proceed: Callable
) -> None:
    last_message_ns = -NEVER
    while proceed(sum(step.frames for step in steps.values())):
        from_ns = min(step.next_work_ns for step in steps.values())
        if air and air.next_arrival_ns is not None:
            from_ns = min(from_ns, air.next_arrival_ns)
        next_message_ns = min(step.next_message_ns for step in steps.values())
        if from_ns > last_message_ns + settle_ns and next_message_ns == NEVER:
            return
        if next_message_ns != NEVER and from_ns > last_message_ns + _LONGEST_SILENCE_NS:
            from_ns = next_message_ns
        before_ns = from_ns + min(air.least_delay_ns if air else NEVER, _LONGEST_STRIDE_NS)
        if next_message_ns < before_ns:
            last_message_ns = before_ns
        steps |= _advance(pool, steps, air, from_ns, before_ns)


def _advance(
    pool: list[Worker], steps: dict[int, Step], air: Radio[bytes] | None, from_ns: int, before_ns: int
) -> dict[int, Step]:
    arrivals: dict[int, list[tuple[int, bytes]]] = {i: [] for i, step in steps.items() if step.next_work_ns < before_ns}
    for delivery in air.deliver(before_ns) if air else ():
        arrivals.setdefault(delivery.receiver, []).append((delivery.t_ns, delivery.payload))
    shares = [(worker, {drone: arrivals[drone] for drone in worker.hosts if drone in arrivals}) for worker in pool]
    done = call_all([(worker, ("advance", from_ns, before_ns, share)) for worker, share in shares if share])
    if air:
        for drone, step in done.items():
            for t_ns, data in step.packets:
                air.send(t_ns, drone, data)
    return done
