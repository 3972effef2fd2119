"""LiDAR drones: alone beside rko-lio, together, in a corridor, forty in a forest, and on real scans."""

import json
import statistics
import subprocess
import sys

import numpy as np

from harness import (
    DATA,
    SHARED,
    Figure,
    cached,
    case,
    named_set,
    run,
    scratch,
    shared_tool,
    simulated_set,
    yardstick_ms,
)

_WRONG_M = 0.5  # a detection further from the drone that it names is of something else


@case
def lidar_solo():
    """Three LiDAR drones with the radio off, rendered."""
    solo = run(named_set("lidar"), "--solo")
    return [
        Figure("mean ATE", solo.mean_ate, "m", at_most=0.010),
        Figure("CPU per scan, with loops and the pose graph", solo.yardsticks(), "yardsticks", at_most=0.3),
        Figure("CPU per scan, odometry alone", solo.yardsticks("lio"), "yardsticks"),
        *_honesty(solo.score),
    ]


@case
def lidar_campus():
    """Three LiDAR drones among buildings and trees at 4 m/s, with the radio off, rendered."""
    solo = run(named_set("campus"), "--solo")
    return [
        Figure("mean ATE", solo.mean_ate, "m"),
        Figure("CPU per scan", solo.yardsticks(), "yardsticks"),
        *_honesty(solo.score),
    ]


def _honesty(score):
    silent_s, false_alarm_s = (max(drone[key] for drone in score["odometry"]) for key in ("silent_s", "false_alarm_s"))
    return [
        Figure("wrong and called good, worst drone", silent_s, "s", at_most=2),
        Figure("false alarms, worst drone", false_alarm_s, "s", at_most=3),
    ]


@case
def lidar_peer():
    """rko-lio (C++) on the same recordings, on one thread, with 0.25 m voxels."""
    command = [cached("rko_lio", _install_peer) / "bin/python", "-B", SHARED / "tools/peer_lio.py"]
    before_ms = yardstick_ms()
    printed = [subprocess.check_output([*command, bag], text=True) for bag in named_set("lidar")]
    results, unit_ms = [json.loads(text.splitlines()[-1]) for text in printed], (before_ms + yardstick_ms()) / 2
    return [
        Figure("mean ATE", statistics.fmean(it["ate_m"] for it in results), "m"),
        Figure("CPU per scan", statistics.fmean(it["cpu_ms_per_scan"] for it in results) / unit_ms, "yardsticks"),
    ]


def _install_peer(folder):
    """In an environment of its own, since it wants other versions of our dependencies."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run(
        [folder / "bin/python", "-m", "pip", "install", "-q", "rko-lio==0.4.0", "rosbags", "scipy"], check=True
    )


@case
def lidar_swarm():
    """The three LiDAR drones together, rendered."""
    swarm = run(named_set("lidar"))
    return [
        Figure("relative error", swarm.relative("m"), "m", at_most=0.08),
        Figure("relative error of attitude", swarm.relative("deg"), "°", at_most=1.5),
        Figure("coverage", swarm.relative("coverage"), at_least=0.7),
        Figure("errors within three sigmas", swarm.relative("within_3_sigma"), at_least=0.95),
        Figure("median sigma over the relative error", swarm.relative("sigma_m") / swarm.relative("m"), at_most=2),
        Figure("final ATE in one map", swarm.final_ate, "m"),
        Figure("CPU per scan", swarm.yardsticks(), "yardsticks", at_most=0.6),
    ]


@case
def lidar_loss():
    """The three LiDAR drones, with 75% of packets lost, rendered."""
    lossy = run(named_set("lidar"), "--loss", 0.75)
    return [
        Figure("relative error", lossy.relative("m"), "m", at_most=0.10),
        Figure("relative error of attitude", lossy.relative("deg"), "°"),
        Figure("coverage", lossy.relative("coverage")),
    ]


@case
def lidar_corridor():
    """One drone in a smooth corridor while two watch from the lobby, simulated, 70 s."""
    from d2swarm_sim.lidar.scenarios import corridor

    drones = corridor(3, 70)
    alone, watched = _fly(drones[:1])[0], _fly(drones)[0]
    return [
        Figure("its ATE alone", alone["odometry"][0]["ate_m"], "m"),
        Figure("alone, wrong and called good", alone["odometry"][0]["silent_s"], "s", at_most=2),
        Figure("its ATE with teammates", watched["odometry"][0]["ate_m"], "m", at_most=0.15),
    ]


@case
def lidar_forty():
    """Forty LiDAR drones in a forest with decoys, against five; simulated, 15 s, 10,000 rays a scan."""
    from d2swarm_sim.lidar.scenarios import forest

    seconds, drones = 15, forest(40, 15)
    before = _fly(forest(5, seconds))[1]
    score, hosts, witnesses = _fly(drones)
    five = [*before, *_fly(forest(5, seconds))[1]]
    sent = [host.bytes_sent.total() / seconds / 1e3 for host in hosts]
    misses = np.concatenate([witness.misses_m(drones) for witness in witnesses])
    return [
        Figure("fewest teammates calibrated by one drone", min(len(it.localised) for it in witnesses), at_least=39),
        Figure("detections", len(misses)),
        Figure("of these, decoys or wrong ids", np.count_nonzero(misses > _WRONG_M), at_most=0),
        Figure("relative error", score["relative"]["m"], "m"),
        Figure("errors within three sigmas", score["relative"]["within_3_sigma"]),
        Figure("CPU per drone over that with five", _cpu_per_scan(hosts) / _cpu_per_scan(five), at_most=2),
        Figure("most sent by one drone", max(sent), "kB/s", at_most=35),
        Figure("most received, counting what is addressed to others", sum(sent) - min(sent), "kB/s", at_most=250),
    ]


@case
def lidar_memory():
    """One LiDAR drone through 300 m of forest, simulated, 600 s."""
    flight = run(simulated_set("forest", 1, 600), "--solo")
    return [
        Figure("peak memory", flight.peak_memory_mb, "MB", at_most=500),
        Figure("memory at the end over that after a quarter", flight.memory_growth, at_most=1.2),
        Figure("ATE", flight.mean_ate, "m"),
    ]


@case
def lidar_ouster():
    """Three real scans of an Ouster OS1-128, with no setting given."""
    poses = run([DATA / "lidar/ouster_os1_128"]).run.drones[0].odometry.T
    given = np.loadtxt(DATA / "lidar/ouster_os1_128_poses_kitti.txt").reshape(-1, 3, 4)
    ours = np.linalg.inv(poses[0]) @ poses
    return [
        Figure("scans registered", len(poses), at_least=3),
        Figure(
            "furthest from the poses that come with them",
            np.linalg.norm(ours[:, :3, 3] - given[:, :, 3], axis=1).max(),
            "m",
        ),
    ]


class _Witness:
    """Listens to one drone: whom it localises, and where it says that it has detected whom."""

    def __init__(self, drone):
        from d2swarm_core.messages.lidar import LIDAR_STATES
        from d2swarm_core.messages.teammates import TEAMMATE_POSES

        self.drone, self.states, self.localised = drone, [], ()
        self.listeners = {LIDAR_STATES.outgoing: self.states.append, TEAMMATE_POSES: self._on_poses}

    def _on_poses(self, poses):
        self.localised = poses.ids

    def misses_m(self, drones):
        truths = self.drone.flight.poses(np.array([state.t_ns for state in self.states]))
        ids, stamps, points = [], [], []
        for state, T_world_imu in zip(self.states, truths, strict=True):
            T_world_odom = T_world_imu @ np.linalg.inv(state.T_odom_imu)
            ids.append(state.sighted_ids)
            stamps.append(state.t_ns + np.round(1e9 * state.sightings[:, 3]).astype(np.int64))
            points.append(state.sightings[:, :3] @ T_world_odom[:3, :3].T + T_world_odom[:3, 3])
        ids, stamps, points = map(np.concatenate, (ids, stamps, points))
        for drone in (drone for drone in drones if drone.id in ids):
            points[ids == drone.id] -= drone.flight.poses(stamps[ids == drone.id])[:, :3, 3]
        return np.linalg.norm(points, axis=1)


def _fly(drones):
    """Replay whole drones from memory, as bags of forty would take gigabytes. Gives the score, hosts and witnesses."""
    from d2swarm_core.drone import parts
    from d2swarm_core.settings import Settings
    from d2swarm_tools.replay import Drone, replay

    out, settings, witnesses = scratch("lidar"), Settings(), [_Witness(drone) for drone in drones]
    hosted = [
        Drone(
            drone.id,
            lambda drone=drone: {part.name: part.build(drone.id, drone.rig, settings) for part in parts("lio")},
            drone.messages(),
            int(drone.scan_stamps[0]),
            listeners=witness.listeners,
        )
        for drone, witness in zip(drones, witnesses, strict=True)
    ]
    hosts = replay(hosted, settings.radio, out, settle_s=0.0)
    return shared_tool("score").score(out, [_write_truth(drone, out) for drone in drones]), hosts, witnesses


def _write_truth(drone, folder):
    from scipy.spatial.transform import Rotation

    stamps = np.arange(drone.scan_stamps[0], drone.scan_stamps[-1], 10_000_000)
    T, path = drone.flight.poses(stamps), folder / f"truth{drone.id}.tum"
    np.savetxt(path, np.column_stack([stamps / 1e9, T[:, :3, 3], Rotation.from_matrix(T[:, :3, :3]).as_quat()]))
    return path


def _cpu_per_scan(hosts):
    return sum(sum(host.cpu_s.values()) for host in hosts) / sum(host.frames for host in hosts)
