"""The command line."""

from clearstack.cli.program import app

__all__ = ["app"]
