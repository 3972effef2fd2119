"""Every setting, with its default."""

from d2swarm_core.settings.autopilot import AutopilotSettings, BodySettings
from d2swarm_core.settings.baseline import BaselineSettings
from d2swarm_core.settings.comm import CommSettings
from d2swarm_core.settings.dense import DenseSettings
from d2swarm_core.settings.filter import FilterSettings
from d2swarm_core.settings.frontend import FrontendSettings
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.settings.lio import LioSettings
from d2swarm_core.settings.pgo import PgoSettings
from d2swarm_core.settings.places import PlacesSettings
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_core.settings.ros import RosSettings
from d2swarm_core.settings.section import Section
from d2swarm_core.settings.vins import VinsSettings


class Settings(Section):
    inputs: InputSettings = InputSettings()
    frontend: FrontendSettings = FrontendSettings()
    vins: VinsSettings = VinsSettings()
    filter: FilterSettings = FilterSettings()
    baseline: BaselineSettings = BaselineSettings()
    lio: LioSettings = LioSettings()
    places: PlacesSettings = PlacesSettings()
    pgo: PgoSettings = PgoSettings()
    dense: DenseSettings = DenseSettings()
    comm: CommSettings = CommSettings()
    radio: RadioSettings = RadioSettings()
    body: BodySettings = BodySettings()
    autopilot: AutopilotSettings = AutopilotSettings()
    ros: RosSettings = RosSettings()
