"""The ``datalogd`` command."""

from datalogd.cli.main import main

__all__ = ["main"]
