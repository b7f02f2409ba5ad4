"""Runs a station with its outputs; signals and systemd."""

from daq.daemon.service import Daemon, running, serve

__all__ = ["Daemon", "running", "serve"]
