"""What the server of `tests.forked` holds ready. No test may import it."""

import gc
import os
import sys
from importlib import import_module

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as `main` would, had NumPy not come first
sys.modules["scipy"] = None  # users do not have it

import_module("daq.daemon")
import_module("daq.station.compiler").warm_up()
gc.freeze()
