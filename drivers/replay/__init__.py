"""Saved spectra, played as a live analyzer."""

from .driver import ReplayDriver, ReplayOptions

__all__ = ["ReplayDriver", "ReplayOptions"]
