"""One module per subcommand. Each keeps its heavy imports inside `command`, so that `--help` is quick."""
