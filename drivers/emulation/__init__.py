"""Serves an emulated device on a pseudo-terminal or a loopback port."""

from .analyzer import EmulatedAnalyzer, ServedAnalyzer
from .server import Emulator, Server

__all__ = ["EmulatedAnalyzer", "Emulator", "ServedAnalyzer", "Server"]
