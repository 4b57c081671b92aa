"""The `wimpmass` command: thin wrappers around the library."""

from wimpmass.cli.app import app, main

__all__ = ["app", "main"]
