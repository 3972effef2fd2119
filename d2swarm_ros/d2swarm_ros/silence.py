"""Why nothing arrives on a topic."""

import difflib
import time
from collections.abc import Iterable

from rclpy.node import Node
from rclpy.qos import QoSCompatibility, qos_check_compatible

from d2swarm_ros.host import Listener

SILENT_AFTER_S = 3.0


def published_topics(node: Node) -> dict[str, str]:
    """The type of each topic that has a publisher. Asking for the publishers is slow, so it is only done in doubt."""
    topics = {name: types for name, types in node.get_topic_names_and_types() if node.count_publishers(name)}
    for name in [name for name, types in topics.items() if len(types) > 1]:
        topics[name] = [info.topic_type for info in node.get_publishers_info_by_topic(name)]
    return {name: types[0] for name, types in topics.items() if types}


def is_silent(listener: Listener) -> bool:
    return time.monotonic() - listener.heard_s > SILENT_AFTER_S


def explain(listener: Listener) -> str:
    name, ros_type = listener.subscription.topic_name, listener.subscription.msg_type
    publishers = listener.node.get_publishers_info_by_topic(name)
    if not publishers:
        types = published_topics(listener.node)
        return unpublished(name, types, [topic for topic in types if types[topic].endswith(f"/{ros_type.__name__}")])
    source = ", ".join(sorted({f"{it.node_namespace.rstrip('/')}/{it.node_name}" for it in publishers}))
    return " ".join([f"Waiting for {name}:", *(mismatches(listener) or [f"{source} offers it, but sends nothing."])])


def mismatches(listener: Listener) -> list[str]:
    subscription, problems = listener.subscription, []
    for publisher in listener.node.get_publishers_info_by_topic(subscription.topic_name):
        compatibility, reason = qos_check_compatible(publisher.qos_profile, subscription.qos_profile)
        if not publisher.topic_type.endswith(f"/{subscription.msg_type.__name__}"):
            problems.append(
                f"{publisher.node_name} sends {publisher.topic_type}, not {subscription.msg_type.__name__}."
            )
        elif compatibility == QoSCompatibility.ERROR:
            reason = reason.replace("ERROR: ", "").strip("; ")
            problems.append(f"the QoS of {publisher.node_name} does not match ({reason}).")
    return problems


def unpublished(name: str, topics: Iterable[str], same_type: Iterable[str]) -> str:
    similar = list(dict.fromkeys([*sorted(same_type), *difflib.get_close_matches(name, list(topics), 3, 0.85)]))
    hint = (
        f"Similar topics: {', '.join(similar[:8])}." if similar else "There is no similar topic; check ROS_DOMAIN_ID."
    )
    return f"Waiting for {name}, which nobody publishes. {hint}"
