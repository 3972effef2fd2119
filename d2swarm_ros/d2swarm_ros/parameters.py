"""A node's plan and the settings, as ROS parameters."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from d2swarm_core.errors import InputError
from d2swarm_core.settings import Settings
from d2swarm_core.settings.loading import fields, load_settings
from d2swarm_ros.plan import NodePlan, estimator_for, require_id, shipped

_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides")
_SECRET = "comm.key"


def read_parameters(node: Node, defaults: Mapping[str, Any]) -> tuple[NodePlan, Settings]:
    """From a node that has declared its overrides. Settings come from `config`, then `set`, then their own names."""
    values = {name: it.value for name, it in node.get_parameters_by_prefix("").items() if not name.startswith(_ROS_OWN)}
    for name in values:
        node.undeclare_parameter(name)
    is_told = "estimator" in values
    plan = _plan(values := {"part": node.get_name(), **defaults, **values})
    config, assignments = str(values.pop("config", "")), values.pop("set", [])
    assignments = [assignments] if isinstance(assignments, str) else list(assignments)
    if _SECRET in values or any(text.replace(" ", "").startswith(f"{_SECRET}=") for text in assignments):
        raise InputError(f"Anybody on the network can read ROS parameters. Put {_SECRET} in the config file instead.")
    changes = {name: value for name, value in values.items() if name not in vars(plan)}
    settings = load_settings(shipped(Path(config)) if config else None, assignments, changes)
    calib = shipped(Path(plan.calib), "calibration") if plan.calib else None
    is_implied = "part" in defaults and (calib or settings.inputs.lidar_topic)  # as it is for the launch files
    estimator = plan.estimator if is_told or (plan.estimator and not is_implied) else estimator_for(settings, calib)
    return dataclasses.replace(plan, estimator=estimator, calib=str(calib or "")), settings


def declare_parameters(node: Node, plan: NodePlan, settings: Settings) -> None:
    """For `ros2 param` to show. They are read-only, because components read their settings once."""
    dump = settings.model_dump(mode="json")
    entries = [(name, value, "") for name, value in vars(plan).items()]
    for key, field in fields():
        if key != _SECRET:
            section, name = key.split(".", 1)
            entries.append((key, dump[section][name], field.description or ""))
    described = [
        (key, _as_parameter(value), ParameterDescriptor(description=text, read_only=True, dynamic_typing=True))
        for key, value, text in entries
    ]
    node.declare_parameters("", described, ignore_override=True)


def _plan(values: dict[str, Any]) -> NodePlan:
    plan = NodePlan(
        **{field.name: values[field.name] for field in dataclasses.fields(NodePlan) if field.name in values}
    )
    for name, default in vars(NodePlan("")).items():
        value = getattr(plan, name)
        if isinstance(default, int | str) and type(value) is not type(default):
            raise InputError(f"The parameter {name} cannot be {value!r}. It must be of type {type(default).__name__}.")
    require_id(plan.id)
    return dataclasses.replace(plan, offsets_ns=list(plan.offsets_ns))


def _as_parameter(value: Any) -> Any:
    """ROS has no null, no empty list and no nested one; those are shown as text."""
    is_flat_list = isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], int | float | str)
    return list(value) if is_flat_list else value if isinstance(value, int | float | str) else json.dumps(value)
