"""The constants of an agent, in flight and for a graph without wrong edges that is known whole."""

from dataclasses import dataclass

from d2swarm_core.settings.pgo import PgoSettings
from d2swarm_pgo.noise import TILT_SIGMA

_NO_LIMIT = 2**30


@dataclass(frozen=True)
class Tuning:
    freedoms: int  # 4 or 6
    tilt_weight: float  # of the vertical prior; 0 where the odometry knows no gravity
    penalty: float  # γ of Eq. 25, as a share of the Hessian's diagonal
    step: float  # η of Eq. 26
    tolerance_m: float  # a dual that changed less is not sent
    offers_per_message: int
    duals_per_message: int
    cauchy_chi2: float = 0.0  # at which a loop edge has lost half of its weight
    edges_to_merge: int = 1
    shares_keyframes: bool = True  # else teammates' keyframes come by other means
    is_paced: bool = True  # else it runs a round on the whole graph at every tick

    @property
    def is_level(self) -> bool:
        return self.tilt_weight > 0


def in_flight(settings: PgoSettings) -> Tuning:
    return Tuning(
        freedoms=settings.degrees_of_freedom,
        tilt_weight=TILT_SIGMA**-2,
        penalty=0.02,
        step=1.0,
        tolerance_m=2e-3,
        offers_per_message=4,
        duals_per_message=40,
        cauchy_chi2=40.0,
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
    )
