"""What some tests need from outside the project. They skip without it; CI fails on a skip."""

import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
MCA_DAQ = [sys.executable, "-m", "daq"]


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


def measured_spectra():
    folder = ROOT.parent / "shared" / "spectra"
    if not folder.is_dir():
        pytest.skip("the measured spectra are not beside the checkout")
    return folder
