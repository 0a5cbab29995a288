"""The `jaxps` command. It imports JAX only once a command runs, so `--help` answers at once."""

from jaxps.cli.entry import main

__all__ = ["main"]
