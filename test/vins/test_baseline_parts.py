import copy

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.messages.baseline import Waypoint
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.rig import ImuNoise
from d2swarm_core.settings.baseline import BaselineSettings
from d2swarm_estimation import imu
from d2swarm_vins.variable_baseline import bootstrap, bundle, factors
from d2swarm_vins.variable_baseline.formation import FormationController
from d2swarm_vins.variable_baseline.local_map import LocalMap, triangulate
from d2swarm_vins.variable_baseline.partner import Partner
from d2swarm_vins.variable_baseline.spline import z_spline_weights
from d2swarm_vins.variable_baseline.tracker import PoseTracker
from d2swarm_vins.variable_baseline.window import Key, Observations, View, Window
from support import numeric_jacobian

STEP_NS = 400_000_000
WEIGHT = 1000.0


def random_poses(rng, count):
    return lie.pose(Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix(), rng.normal(size=(count, 3)))


def seen_from(T_map_camera, points, rng=None):
    bearings = normalised(lie.transform(lie.inverse(T_map_camera), points))
    noise = rng.normal(size=bearings.shape) / WEIGHT if rng else 0
    return View(np.arange(len(points)), normalised(bearings + noise), WEIGHT)


def test_the_spline_is_the_papers_on_even_knots():
    times, knots = np.linspace(1, 5, 41), np.arange(7.0)
    s = np.abs(times[:, None] - knots)
    paper = np.where(s <= 1, 1 - 2.5 * s**2 + 1.5 * s**3, np.where(s <= 2, 0.5 * (2 - s) ** 2 * (1 - s), 0))
    np.testing.assert_allclose(z_spline_weights(knots, times), paper, atol=1e-12)


def test_the_spline_follows_a_parabola_on_uneven_knots():
    knots, times = np.array([0.0, 0.1, 0.7, 1.0, 1.5]), np.linspace(0, 1.5, 31)
    np.testing.assert_allclose(z_spline_weights(knots, times) @ (knots - 0.4) ** 2, (times - 0.4) ** 2, atol=1e-12)


def test_reprojection_jacobians():
    rng = np.random.default_rng(0)
    pose, point = random_poses(rng, 1), rng.normal(size=(1, 3))
    bearing = seen_from(pose[0], point).bearings

    def at(step):
        return factors.reproject(factors.moved(pose, step[None, :6]), np.zeros(1, np.int64), point + step[6:], bearing)

    J = at(np.zeros(9))[1][0]
    np.testing.assert_allclose(np.hstack([J, -J[:, 3:]]), numeric_jacobian(lambda d: at(d)[0][0], 9), atol=1e-7)
    assert np.linalg.norm(factors.reproject(pose, np.zeros(1, np.int64), point, -bearing)[0]) > 1


def test_range_jacobians_and_which_ranges_count():
    rng = np.random.default_rng(1)
    window = Window(1, rng.normal(size=3))
    window.partner_antenna, window.partner_offset_ns, window.now_ns = rng.normal(size=3), -7 * NS_PER_S, 3 * NS_PER_S
    keys = [Key(1, k * STEP_NS) for k in (0, 1, 2, 3, 7)] + [Key(2, 7 * NS_PER_S + k * STEP_NS) for k in range(1, 8)]
    window.own_ranges += [(round(s * NS_PER_S), s) for s in (0.2, 0.5, 0.9, 1.1, 2.0, 2.9)]
    ranges, poses = factors.RangeFactors(window, keys), random_poses(rng, len(keys))
    assert ranges.measured.tolist() == [0.5, 0.9, 1.1]  # not before, after, or in a long gap
    numeric = numeric_jacobian(lambda d: ranges.predict(factors.moved(poses, d.reshape(-1, 6)))[0], 6 * len(keys))
    np.testing.assert_allclose(ranges.predict(poses)[1], numeric, atol=1e-7)


def test_the_filters_transition_jacobian():
    rng, samples = np.random.default_rng(2), imu.ImuBuffer()
    samples.add(ImuSamples(np.arange(12) * 5_000_000, rng.normal(size=(12, 3)), 5 * rng.normal(size=(12, 3))))
    start = bootstrap.Motion(
        0, random_poses(rng, 1)[0], rng.normal(size=3), normalised(rng.normal(size=3)), np.zeros(3)
    )
    tracker = PoseTracker(start, 10.0, np.eye(4), samples, ImuNoise(), np.eye(4))
    nominal = copy.copy(tracker)
    F = nominal.predict(50_000_000, 10.0)

    def error_after(step):
        other = copy.copy(tracker)
        other.correct(step)
        other.predict(50_000_000, 10.0)
        pose_error = factors.steps_between(nominal.T_map_imu[None], other.T_map_imu[None])[0]
        return np.concatenate([pose_error, other.velocity - nominal.velocity])

    np.testing.assert_allclose(F[:9], numeric_jacobian(error_after, 17), atol=1e-5)


def test_rays_that_do_not_meet_give_no_point():
    rng = np.random.default_rng(3)
    points = rng.uniform(-50, 50, (500, 3)) + np.array([900, 0, 150])
    poses = lie.pose(np.eye(3), np.array([[900.0, 0, 0], [900, 0, 0], [920, 0, 0]]))
    bearings = np.vstack([seen_from(T, points).bearings for T in poses])
    every = Observations(np.repeat([0, 1, 2], 500), np.tile(np.arange(500), 3), bearings, np.full(1500, WEIGHT))
    assert len(triangulate(poses, every.where(every.frames < 1))) == 0
    assert len(triangulate(poses, every.where(every.frames < 2))) == 0
    np.testing.assert_allclose(triangulate(poses, every)["position"], points, atol=1e-3)


@pytest.mark.parametrize("relief_m", [0.0, 5.0])
@pytest.mark.parametrize("seed", range(4))
def test_two_views_give_their_pose_on_flat_ground_and_on_rough(relief_m, seed):
    rng = np.random.default_rng(seed)
    points = np.column_stack([rng.uniform(-12, 12, (120, 2)), 20 + relief_m * rng.uniform(-1, 1, 120)])
    T = lie.pose(lie.so3_exp(rng.normal(0, 0.1, 3)), np.array([3.0, 0.5, 0.2]))
    found = bootstrap.relative_pose(seen_from(np.eye(4), points, rng), seen_from(T, points, rng))
    assert np.linalg.norm(lie.so3_log(found[:3, :3] @ T[:3, :3].T)) < 0.02
    assert normalised(found[:3, 3]) @ normalised(T[:3, 3]) > 0.99


def test_late_and_lost_rounds_reach_the_central_solution(monkeypatch):
    monkeypatch.setattr(factors, "CAUCHY_CHI2", np.inf)
    monkeypatch.setattr(factors, "OUTLIER_SIGMAS", 1e3)
    rng, sigma_m = np.random.default_rng(4), 0.02
    keys = [Key(drone, k * STEP_NS) for drone in (1, 2) for k in range(3)]
    truth = lie.pose(np.eye(3), np.array([(key.id / 4e8, 2.0 * key.owner, 0) for key in keys]))
    points = rng.uniform(-6, 6, (2, 16, 3)) + np.array([1, 3, 12])
    distances, maps = rng.normal(2.0, sigma_m, 2), []
    for drone in (1, 2):
        window = Window(drone, np.zeros(3))
        window.partner_id, window.now_ns = 3 - drone, 2 * STEP_NS
        window.views = {key: seen_from(T, points[drone - 1], rng) for key, T in zip(keys, truth, strict=True)}
        window.own_ranges += zip((STEP_NS, 2 * STEP_NS), distances, strict=True)
        maps.append(LocalMap(1, window, dict(zip(keys, truth, strict=True))))
        maps[-1].update()

    partners, in_flight = [Partner(each.window) for each in maps], []
    for round_ in range(400):
        local_map, partner = maps[round_ % 2], partners[round_ % 2]
        local_map.window.now_ns += 1
        if len(in_flight) >= 3 and rng.random() > 0.2:
            partner.receive(in_flight[-3])
        targets = partner.bring_in(local_map)
        bundle.adjust(local_map, targets, sigma_m, bundle.PENALTY_RAD / 3)
        partner.update_duals(local_map, targets)
        in_flight.append(partner.message(1, 1, np.eye(4)))

    def central(x):
        R, p, scene = Rotation.from_rotvec(x[:18].reshape(6, 3)), x[18:36].reshape(6, 3), x[36:].reshape(2, 1, 16, 3)
        bearings = np.array([[each.window.views[key].bearings for key in keys] for each in maps])
        visual = WEIGHT * (normalised(scene - p[:, None]) @ R.as_matrix() - bearings)
        ranging = (np.linalg.norm(p[1:3] - p[4:6], axis=1) - distances) / sigma_m
        return np.concatenate([visual.ravel(), ranging, x[:3], p[0]])

    def shape(positions):
        return np.linalg.norm(positions[:, None] - positions, axis=2)

    start = np.concatenate([np.zeros(18), truth[:, :3, 3].ravel(), points.ravel()])
    best = shape(least_squares(central, start, method="lm").x[18:36].reshape(6, 3))
    assert np.abs(best - shape(truth[:, :3, 3])).max() > 0.01
    for local_map in maps:
        np.testing.assert_allclose(shape(local_map.stack(keys)[:, :3, 3]), best, atol=1e-3)


def test_the_formation_holds_the_angle_and_the_drones_never_swap_sides():
    controller = FormationController(BaselineSettings())
    leader, follower = np.array([0.0, -1, 50]), np.array([0.0, 1, 50])
    controller.goal = Waypoint(0, np.array([100.0, 0, 50]), 3.0)
    for t_ns in range(10 * NS_PER_S, 30 * NS_PER_S, NS_PER_S):
        plan = controller.plan(t_ns, leader, follower, 50.0)
        first, second = (controller.setpoint(t_ns, *plan, is_leader) for is_leader in (True, False))
        assert np.linalg.norm(first.position + second.position - leader - follower) / 2 <= 10 + 1e-9
        assert normalised(second.position - first.position) @ normalised(follower - leader) > 0.8
        leader, follower = first.position, second.position
    np.testing.assert_allclose((leader + follower) / 2, (100, 0, 50), atol=1e-9)
    to_ground = normalised(np.array([100.0, 0, 0]) - [leader, follower])
    assert np.degrees(np.arccos(to_ground[0] @ to_ground[1])) == pytest.approx(10)
    assert first.yaw == pytest.approx(3.0)
    assert controller.plan(t_ns + 9 * NS_PER_S, leader, follower, 1.0)[1] == 2.0
