"""Other rigs than a stereo pair, and rigs with a fault."""

import numpy as np

from harness import Figure, case, named_set, run, variants


@case
def omni():
    """Three drones with four fisheyes each, rendered."""
    result = run(named_set("omni"))
    return [
        Figure("relative error", result.relative("m"), "m", at_most=0.035),
        Figure("relative error", result.relative("deg"), "°", at_most=0.7),
        Figure("coverage", result.relative("coverage"), at_least=0.95),
        Figure("CPU per set of four images", result.yardsticks(), "yardsticks", at_most=2.5),
    ]


@case
def fisheye():
    """Three drones with TUM-VI's lenses, rendered."""
    result = run(named_set("fisheye"))
    return [
        Figure("ATE, worst drone", np.max(result.ates), "m", at_most=0.04),
        Figure("relative error", result.relative("m"), "m", at_most=0.04),
    ]


@case
def mono_solo():
    """Three drones with one camera each, rendered, `--solo`."""
    return [Figure("mean ATE", run(named_set("mono"), "--solo").mean_ate, "m", at_most=0.08)]


@case
def clip_mono():
    """The real clip without `cam1`."""
    result = run([variants.without_cam1(*named_set("clip"))])
    return [
        Figure("ATE", result.mean_ate, "m", at_most=0.03),
        Figure("first pose after", result.first_pose_s, "s", at_most=3),
    ]


@case
def mixed_rigs():
    """One mono drone and two stereo drones of room, rendered."""
    first, *others = named_set("room")
    return [Figure("relative error", run([variants.without_cam1(first), *others]).relative("m"), "m", at_most=0.10)]


@case
def room_miscalibrated():
    """Room, rendered, `--solo`, with the calibration off by 2° and 15 ms."""
    flights = named_set("room")
    result = run([variants.miscalibrated(flight, 2, 15, seed) for seed, flight in enumerate(flights)], "--solo")
    ratio = result.mean_ate / run(flights, "--solo").mean_ate
    return [Figure("mean ATE over that with the exact calibration", ratio, at_most=1.3)]


@case
def room_blackout():
    """Room, rendered, `--solo`, with black images from 30 s to 31 s."""
    result = run([variants.blacked_out(flight, 30, 31) for flight in named_set("room")], "--solo")
    return [Figure("ATE, worst drone", np.max(result.ates), "m", at_most=0.10)]
