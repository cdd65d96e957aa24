"""The `gcvx` command."""

from gcvx.cli._main import main

__all__ = ["main"]
