"""The command line: arguments in, exit code out."""

from bidsapp.cli._main import main

__all__ = ["main"]
