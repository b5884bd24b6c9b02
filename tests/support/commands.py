"""Calling the command line."""

import os
import shlex
import subprocess
import sys

from typer.testing import CliRunner

from clearstack.cli import app
from tests.support.images import gaussian, observed

IMAGE = observed((8, 32, 32), gaussian((1.2, 1.6, 1.6)))[0]
QUICK = ("--iterations", "2", "--tv", "0")


def clearstack(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def typed(line, status=0):
    """Run a line as a shell would split it, and check its exit status."""
    done = clearstack(*shlex.split(line))
    assert done.exit_code == status, done.output
    return done


def in_a_process(*words, options=(), **environment):
    command = [sys.executable, *options, "-m", "clearstack.cli", *words]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, check=False)
