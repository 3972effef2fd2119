"""`d2swarm config`."""

from d2swarm_tools.commands.options import Assignments, Config, settings_from


def command(config: Config = None, assignments: Assignments = None) -> None:
    """Print every setting with its meaning, as a file for --config. Given settings, check and apply them."""
    from d2swarm_core.settings.listing import as_yaml

    print(as_yaml(settings_from(config, assignments)), end="")
