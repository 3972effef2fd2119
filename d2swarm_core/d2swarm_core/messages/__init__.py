"""The messages that components exchange, and their topics.

Each dataclass mirrors the `.msg` file of the same name in d2swarm_msgs, field by field, except those in `sensors`,
which hosts fill from standard ROS messages.
"""

import importlib
import pkgutil


def import_all() -> None:
    """Declare every topic and channel, for code that handles all of them."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
