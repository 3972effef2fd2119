"""Which teammates can be heard, and whether this drone would accept their packets."""

from collections import defaultdict
from dataclasses import dataclass, field

from d2swarm_core.messages.radio import PACKETS, Packet
from d2swarm_core.protocol import MAX_TEAMMATES, VERSION, Seal
from d2swarm_core.settings import Settings
from d2swarm_io.checks.findings import Diagnosis, Finding, Severity

_HIGH_LOSS = 0.3
_BOOT_CHANGES_OF_TWINS = 4


@dataclass
class _Sender:
    intact: int = 0
    rejected: int = 0
    missed: int = 0
    boot_changes: int = 0
    versions: set[int] = field(default_factory=set)
    last: Packet | None = None


class RadioWatch:
    def __init__(self, drone_id: int, settings: Settings) -> None:
        self._drone_id, self._seal = drone_id, Seal(settings.comm.key)
        self._senders: dict[int, _Sender] = defaultdict(_Sender)

    def add(self, packet: Packet) -> None:
        if packet.sender not in self._senders and len(self._senders) > MAX_TEAMMATES:
            return
        sender = self._senders[packet.sender]
        if not self._seal.is_intact(packet):
            sender.rejected += 1
            return
        sender.intact += 1
        sender.versions.add(packet.version)
        if sender.last and sender.last.boot != packet.boot:
            sender.boot_changes += 1
        elif sender.last:
            sender.missed += packet.sequence - sender.last.sequence - 1
        sender.last = packet

    def conclude(self, diagnosis: Diagnosis, domain: int) -> None:
        for number, sender in sorted(self._senders.items()):
            loss = max(sender.missed, 0) / max(sender.missed + sender.intact, 1)
            own = " (this drone)" if number == self._drone_id else ""
            diagnosis.facts.append(
                (f"uav{number}", f"{sender.intact + sender.rejected} packets heard{own}; {loss:.0%} lost")
            )
            diagnosis.findings += _judge(f"uav{number}", sender, loss)
        if not self._senders.keys() - {self._drone_id}:
            text = f"No teammate is heard on {PACKETS.name} in DDS domain {domain}."
            fix = (
                "If teammates are running, give all one network, and the same ROS_DOMAIN_ID or ros.swarm_domain. "
                "Without multicast, set ros.swarm_peers."
            )
            diagnosis.findings.append(Finding("no teammate", text, fix))


def _judge(name: str, sender: _Sender, loss: float) -> list[Finding]:
    if sender.rejected > sender.intact:
        return [
            Finding(
                "swarm key",
                f"{name}'s packets fail the check of their tag.",
                "Give all the same comm.key.",
                Severity.ERROR,
            )
        ]
    if sender.versions != {VERSION}:
        text = f"{name} speaks version {max(sender.versions - {VERSION})} of the protocol, and this drone {VERSION}."
        return [Finding("version", text, "Install the same d2swarm on all drones.", Severity.ERROR)]
    if sender.boot_changes >= _BOOT_CHANGES_OF_TWINS:
        return [Finding("same id", f"Two drones call themselves {name}.", "Give each its own --id.", Severity.ERROR)]
    if loss > _HIGH_LOSS:
        fix = "Move nearer, choose a free Wi-Fi channel, or lower comm.bandwidth_kbps."
        return [Finding("radio loss", f"{loss:.0%} of {name}'s packets are lost.", fix)]
    return []
