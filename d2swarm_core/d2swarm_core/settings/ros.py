"""Settings under `ros`."""

from pydantic import Field, ValidationInfo, field_validator

from d2swarm_core.settings.section import Section


class RosSettings(Section):
    """The ROS 2 host."""

    swarm_domain: int | None = Field(default=None, ge=0, le=232)
    """A DDS domain for the radio alone, so that the drone's own topics can stay on board. null: use ROS_DOMAIN_ID."""

    swarm_peers: tuple[str, ...] = ()
    """The teammates' addresses, for a network without multicast. It needs swarm_domain."""

    @field_validator("swarm_peers")
    @classmethod
    def _need_a_domain(cls, peers: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        if peers and info.data.get("swarm_domain") is None:
            raise ValueError("it works only together with ros.swarm_domain, so set that too")
        return peers
