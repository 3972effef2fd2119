"""The constants of an agent. They differ between a flight and a graph that is known whole."""

from dataclasses import dataclass

from d2swarm_core.settings.pgo import PgoSettings
from d2swarm_pgo.noise import TILT_SIGMA

_NO_LIMIT = 2**30
_CHI2_99_PERCENT = 16.8  # with six degrees of freedom


@dataclass(frozen=True)
class Tuning:
    freedoms: int  # 4 or 6
    tilt_weight: float  # of the vertical prior; 0 where the odometry knows no gravity
    penalty: float  # γ of Eq. 25, as a share of the Hessian's diagonal
    step: float  # η of Eq. 26
    tolerance_m: float  # a dual that changed less is not sent
    offers_per_message: int
    duals_per_message: int
    pcm_window: int
    pcm_chi2: float  # two loop edges agree if their cycle's χ² is lower
    cauchy_chi2: float  # at which a loop edge has lost half of its weight
    edges_to_merge: int


def in_flight(settings: PgoSettings) -> Tuning:
    return Tuning(
        freedoms=settings.degrees_of_freedom,
        tilt_weight=TILT_SIGMA**-2,
        penalty=0.02,
        step=1.0,
        tolerance_m=2e-3,
        offers_per_message=4,
        duals_per_message=40,
        pcm_window=24,
        pcm_chi2=30.0,
        cauchy_chi2=9.0,
        edges_to_merge=settings.edges_to_merge,
    )


def for_file(planar: bool) -> Tuning:
    return Tuning(
        freedoms=4 if planar else 6,
        tilt_weight=0.0,
        penalty=1.0,  # each round scales it
        step=1.2,
        tolerance_m=1e-6,
        offers_per_message=_NO_LIMIT,
        duals_per_message=_NO_LIMIT,
        pcm_window=500,
        pcm_chi2=_CHI2_99_PERCENT,
        cauchy_chi2=_CHI2_99_PERCENT,
        edges_to_merge=3,
    )
