"""`python -m d2swarm_tools` is the `d2swarm` command."""

from d2swarm_tools.cli import main

if __name__ == "__main__":
    main()
