"""The command line."""

from clearstack.cli.commands import app

__all__ = ["app"]
