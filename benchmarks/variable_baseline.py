"""Variable-baseline stereo."""

import functools
from dataclasses import replace

import numpy as np

from d2swarm_core.drone import parts
from d2swarm_core.messages.baseline import UwbRange
from d2swarm_core.messages.odometry import ODOMETRY
from d2swarm_core.messages.sensors import Images
from d2swarm_core.settings import Settings
from d2swarm_core.settings.loading import load_settings
from d2swarm_io.recordings import open_recording
from d2swarm_io.run_folder.loader import load_run
from d2swarm_sim.climb.scenario import HIGHEST_M, Climb, downward_rig
from d2swarm_tools.replay import Drone, replay
from d2swarm_tools.simulation.climb import fly
from harness import Figure, Result, case, named_set, scratch, shared_tool, yardstick_ms

_SECONDS = 60
_BANDS = {"10 to 20 m": (0, 20), "20 to 40 m": (20, 40), "40 to 80 m": (40, 80), "80 to 160 m": (80, np.inf)}
_STRETCH, _STRIDE = 100, 5  # frames, as in the paper


@case
def climb():
    """Two drones climb from 10 m to 160 m, rendered, in closed loop. The scale error is the worst of any 5 s."""
    flown, result = _flight()
    return [
        *_scale_figures(flown, result, at_most=1),
        Figure("traffic of both drones together", sum(result.kilobytes_per_s), "kB/s", at_most=250),
        Figure("CPU per frame", result.yardsticks(), "yardsticks", at_most=3),
        Figure("first pose", result.first_pose_s, "s"),
    ]


@case
def climb_fixed_baseline():
    """The same climb with the drones held 2 m apart, rendered, in closed loop."""
    return _scale_figures(*_flight("baseline.angle_deg=0"))


@case
def climb_stereo_drone():
    """One drone with a 0.22 m stereo pair and admm, on the first drone's path in that climb, rendered."""
    flown, rig, states = _flight()[0], downward_rig(0.11, -0.11), []

    def build():
        return {part.name: part.build(1, rig, Settings()) for part in parts("admm")[:2]}

    start_ns = int(flown.frame_stamps[0])
    replay([Drone(1, build, flown.sensors(1, rig), start_ns, listeners={ODOMETRY: states.append})], None, settle_s=0)
    t_ns, positions = np.array([s.t_ns for s in states]), np.array([s.T_odom_imu[:3, 3] for s in states])
    return _worst_by_height(_scale_errors(flown, 1, t_ns, positions))


@case
def climb_bad_links():
    """The climb with 20% loss, 0.1 s delay and 5% wrong ranges, rendered, in closed loop."""
    flown, result = _flight("radio.loss=0.2", "radio.delay_s=0.1", wrong_ranges=0.05)
    return [
        *_scale_figures(flown, result, at_most=2),
        Figure("traffic of both drones together", sum(result.kilobytes_per_s), "kB/s"),
    ]


@case
def clip_as_pair():
    """The real clip's two cameras as two drones. The range is simulated: their distance, with 1 mm of noise."""
    (path,), out = named_set("clip"), scratch("pair")
    recording = open_recording(str(path), None, Settings())
    antennas = [camera.T_imu_camera[:3, 3] for camera in recording.rig.cameras]

    def build(k):
        rig = replace(recording.rig, cameras=recording.rig.cameras[k : k + 1])
        settings = load_settings(None, ["baseline.range_sigma_m=0.001", f"baseline.antenna_m={antennas[k].tolist()}"])
        return {part.name: part.build(k + 1, rig, settings) for part in parts("variable_baseline")}

    def messages(k):
        rng = np.random.default_rng(0)
        for message in open_recording(str(path), None, Settings()).messages():
            if isinstance(message, Images):
                yield UwbRange(message.t_ns, rng.normal(np.linalg.norm(antennas[0] - antennas[1]), 0.001))
                message = Images(message.t_ns, message.images[k : k + 1])
            yield message

    drones = [Drone(k + 1, functools.partial(build, k), messages(k), recording.start_ns) for k in range(2)]
    replay(drones, Settings().radio, out, settle_s=0)
    result = Result(load_run(out), shared_tool("score").score(out, [path / "groundtruth.tum"] * 2), np.nan)
    return [Figure("ATE", result.mean_ate, "m"), Figure("relative error", result.relative("m"), "m"), *_health(result)]


def _health(result):
    return [
        Figure("wrong and called good", result.worst("silent_s"), "s", at_most=2),
        Figure("false alarms", result.worst("false_alarm_s"), "s", at_most=3),
    ]


@functools.cache
def _flight(*assignments, wrong_ranges=0.0):
    flown, out, before_ms = Climb(_SECONDS, wrong_ranges=wrong_ranges), scratch("climb"), yardstick_ms()
    fly(flown, load_settings(None, assignments), out)
    mean_ms = (before_ms + yardstick_ms()) / 2
    print(f"    {out}; the yardstick took {mean_ms:.1f} ms", flush=True)
    score = shared_tool("score").score(out, [out / f"uav{drone}/truth.tum" for drone in flown.flights])
    return flown, Result(load_run(out), score, mean_ms)


def _scale_figures(flown, result, at_most=None):
    errors = [_scale_errors(flown, d.id, d.odometry.t_ns, d.odometry.positions) for d in result.run.drones]
    top_m = min(flown.heights(drone, flown.frame_stamps).max() for drone in flown.flights)
    return [
        *_worst_by_height(np.vstack(errors), at_most),
        Figure("height reached", top_m, "m", at_least=HIGHEST_M if at_most else None),
        Figure("ATE", result.mean_ate, "m"),
        Figure("relative error", result.relative("m"), "m"),
        *_health(result),
    ]


def _scale_errors(flown, drone, t_ns, positions):
    """Rows of height and error in percent, from the similarity that lays each stretch of odometry on the truth."""
    truth, heights, rows = flown.flights[drone].positions(t_ns), flown.heights(drone, t_ns), []
    for start in range(0, len(t_ns) - _STRETCH + 1, _STRIDE):
        ours, true = (
            path[start : start + _STRETCH] - path[start : start + _STRETCH].mean(axis=0) for path in (positions, truth)
        )
        U, singular_values, Vt = np.linalg.svd(true.T @ ours)
        scale = singular_values @ (1, 1, np.linalg.det(U @ Vt)) / np.square(ours).sum()
        rows.append((heights[start + _STRETCH // 2], 100 * abs(scale - 1)))
    return np.reshape(rows, (-1, 2))


def _worst_by_height(errors, at_most=None):
    heights, percents = errors.T
    return [
        Figure(
            f"scale error, {name}",
            max(percents[(heights >= low) & (heights < high)], default=None),
            "%",
            at_most=at_most,
        )
        for name, (low, high) in _BANDS.items()
    ]
