"""`d2swarm play`, from the user's words to the end of the recordings."""

import os
import signal
from collections.abc import Callable, Sequence
from pathlib import Path

from d2swarm_core.drone import choose_estimator
from d2swarm_core.settings import Settings
from d2swarm_io.recordings import Recording, clocks, open_recording
from d2swarm_ros.host import Host, start_node
from d2swarm_ros.plan import choose_dds_profile
from d2swarm_ros.player import Feed, Player


def play_recordings(
    specs: Sequence[str],
    calib: Path | None,
    settings: Settings,
    estimator: str | None,
    first_id: int,
    rate: float,
    waits: bool,
    is_orphan: Callable[[], bool] = lambda: False,
) -> bool:
    """False when it was interrupted."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    recordings = [_open(spec, calib, settings, estimator) for spec in specs]
    offsets_ns = clocks.offsets_ns(recordings)
    os.environ.update(choose_dds_profile("player", settings))
    host = Host(start_node("player"))
    try:
        feeds = [Feed(host, first_id + k, recording) for k, recording in enumerate(recordings)]
        for feed, offset_ns in zip(feeds, offsets_ns, strict=True):
            feed.cue(offset_ns)
        start_ns = min(it.start_ns + offset_ns for it, offset_ns in zip(recordings, offsets_ns, strict=True))
        player = Player(host, feeds, start_ns, lambda: bool(signals) or is_orphan())
        if waits:
            player.wait_for_drones()
        if not signals:
            host.log.info(
                "Playing " + ", ".join(f"{it.name} as {feeds[k].name}" for k, it in enumerate(recordings)) + "."
            )
        player.play(rate, waits)
        for text in (text for recording in recordings for text in recording.faults.summary().values()):
            host.log.warning(text)
    finally:
        host.close()
    return not signals


def _open(spec: str, calib: Path | None, settings: Settings, wanted: str | None) -> Recording:
    """With only the sensors that its drone will subscribe to."""
    recording = open_recording(spec, calib, settings, wanted)
    if wanted or not recording.rig.cameras or recording.rig.T_imu_lidar is None:
        return recording
    return open_recording(spec, calib, settings, choose_estimator(recording.rig))
