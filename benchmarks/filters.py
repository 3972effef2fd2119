"""The cooperative filters: accuracy, consistency, CPU and traffic."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from d2swarm_core.settings import Settings
from d2swarm_estimation.tables import retract_frames
from d2swarm_sim.camera_drone import camera_drones, stereo_rig
from d2swarm_sim.cooperation import SwarmFlight, errors
from d2swarm_sim.flights import with_noise
from d2swarm_sim.tracks import room_landmarks
from d2swarm_vins.msckf.cec import CecVio
from d2swarm_vins.msckf.disc import DiscVio
from d2swarm_vins.window.odometer import Odometer
from harness import Figure, case, named_set, run

_RUNS, _SECONDS = 50, 20.0
# As in the paper: its noises, which the filters are told; no SLAM features; and a window of 1.2 s.
_NOISE_PX = 1.0
_START_SIGMAS = np.array([1e-3, 1e-3, 1e-5, *[1e-5] * 3, *[5e-3] * 3, *[2e-4] * 3, *[5e-3] * 3])
_PAPER = Settings(
    vins={"pixel_sigma": _NOISE_PX, "min_gyro_noise": 1e-9, "min_accel_noise": 1e-9, "calibrate": False},
    filter={"clones": 6, "slam_features": 0},
)


@case
def clip_disc():
    """One drone on 30 s of EuRoC MH_01, real, `--estimator disc`."""
    result = run(named_set("clip"), "--estimator", "disc")
    return [
        Figure("ATE", result.mean_ate, "m", at_most=0.012),
        Figure("CPU per frame", result.yardsticks(), "yardsticks"),
    ]


@case
def room_disc():
    """Three drones of room, rendered, `--estimator disc`."""
    result, solo = (run(named_set("room"), "--estimator", "disc", *options) for options in ((), ("--solo",)))
    return [
        Figure("mean ATE", result.mean_ate, "m", at_most=0.06),
        Figure("mean ATE over the solo one", result.mean_ate / solo.mean_ate, at_most=1),
        *_in_the_swarm(result, most_yardsticks=1.5),
    ]


@case
def room_cec():
    """Three drones of room, rendered, `--estimator cec`."""
    result = run(named_set("room"), "--estimator", "cec")
    return [Figure("mean ATE", result.mean_ate, "m"), *_in_the_swarm(result)]


def _in_the_swarm(result, most_yardsticks=None):
    return [
        Figure("relative error", result.relative("m"), "m", at_most=0.1),
        Figure("coverage", result.relative("coverage")),
        Figure("CPU per frame", result.yardsticks(), "yardsticks", at_most=most_yardsticks),
        Figure("CPU per frame of the estimator alone", result.yardsticks("vins"), "yardsticks"),
        Figure("sent by the busiest drone", max(result.kilobytes_per_s), "kB/s"),
    ]


@case
def filters_monte_carlo():
    """50 runs of three drones with one camera each for 20 s, simulated tracks and matches, known first state."""
    runs = [_monte_carlo_run(seed) for seed in range(_RUNS)]
    solo, disc, cec = (np.vstack(rows).mean(axis=0) for rows in zip(*runs, strict=True))
    return [
        Figure("position RMSE, solo", np.sqrt(solo[1]), "m"),
        Figure("position RMSE of disc over solo", np.sqrt(disc[1] / solo[1]), at_most=0.7),
        Figure("position RMSE of cec over solo", np.sqrt(cec[1] / solo[1]), at_most=0.5),
        *(
            Figure(f"{part} NEES, {name}", errors[column], at_least=least, at_most=most)
            for name, errors, least, most in (("solo", solo, 2, 4.5), ("disc", disc, None, 3.5), ("cec", cec, 2, 4.5))
            for part, column in (("position", 3), ("orientation", 2))
        ),
    ]


def _monte_carlo_run(seed):
    """The errors of solo, disc and cec on the same measurements."""
    drones = [_faster(drone) for drone in camera_drones(3, _SECONDS, seed, rig=stereo_rig(1))]
    flight = SwarmFlight(drones, room_landmarks(seed), noise_px=_NOISE_PX)
    found = []
    for kind, radio in ((DiscVio, {"link": None}), (DiscVio, {}), (CecVio, {})):
        filters = [kind(drone.id, drone.rig, _PAPER) for drone in drones]
        for drone, one in zip(drones, filters, strict=True):
            one.initialiser = _KnownStart(drone, one)
        flown = zip(drones, flight.fly(filters, **radio), filters, strict=True)
        found.append(np.vstack([errors(drone, odometry, *one.msckf.origin) for drone, odometry, one in flown]))
    return found


def _faster(drone):
    """A lap in 10 s, at about 1.4 m/s."""
    flight, rng = (
        replace(drone.flight, rate=2 * drone.flight.rate),
        np.random.default_rng([drone.seed, drone.id, 5]),
    )
    return replace(drone, flight=flight, imu=with_noise(flight.exact_imu(drone.imu.samples.t_ns), drone.rig.imu, rng))


class _KnownStart:
    """As in the paper, a filter starts from its true tilt, velocity and biases, here with an error of known size.

    It still has its own odom frame, and is told nothing of where its teammates are.
    """

    def __init__(self, drone, estimator):
        self._drone, self._inertial, self._odometer = drone, estimator.inertial, None

    def add(self, tracks, T_last):
        if self._odometer is not None:
            self._odometer.add_keyframe(tracks, np.zeros_like(self._odometer.locate(tracks)))
            self._odometer.solve(3)
            return self._odometer
        drone, stamps = self._drone, np.array([tracks.t_ns])
        self._odometer = Odometer(tracks, self._inertial, drone.rig, _PAPER.vins, T_last)
        window, sample = self._odometer.window, np.searchsorted(drone.imu.samples.t_ns, tracks.t_ns)
        window.frames["R"], window.frames["v"] = drone.flight.pose(tracks.t_ns)[:3, :3], drone.flight.velocities(stamps)
        window.frames["bias"] = np.r_[drone.imu.gyro_biases[sample], drone.imu.accel_biases[sample]]
        error = _START_SIGMAS * np.random.default_rng([drone.seed, drone.id, 6]).standard_normal((1, 15))
        retract_frames(window.frames, error * (_START_SIGMAS > 1e-4))
        information = block_diag(window.calibration.information(False), np.diag(_START_SIGMAS**-2))
        window.prior = replace(window.prior, frames=window.frames.copy(), H=information)
        window.keep_observations(np.zeros(len(window.observations), bool))
        window.add_observations(self._odometer.observations(tracks))
        return None
