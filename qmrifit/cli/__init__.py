"""The command: its arguments, and what it shows in the terminal."""

from qmrifit.cli.arguments import build_parser, main

__all__ = ["build_parser", "main"]
