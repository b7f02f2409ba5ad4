import subprocess
import sys

LEFT_OUT = """
import gc, numba
from daq.station.compiler import warm_up
warm_up()
every = [each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher)]
kernels = [each for each in every if not each.targetoptions.get("no_cpython_wrapper")]
ours = [each for each in kernels if each.__module__.startswith("daq.")]
print(len(ours) > 10, [each.__name__ for each in ours if not each.signatures])
"""


def test_the_warm_up_leaves_no_kernel_to_be_compiled_later():
    assert subprocess.check_output([sys.executable, "-c", LEFT_OUT], text=True) == "True []\n"
