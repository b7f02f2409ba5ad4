"""`mca-daq` as a process that is forked with its imports and kernels loaded."""

import multiprocessing
import os
import sys
from importlib import import_module
from multiprocessing.connection import Connection
from multiprocessing.context import ForkServerProcess

from daq.__main__ import main

_PRELOADED = "tests.preloaded"
multiprocessing.set_forkserver_preload([_PRELOADED])


class Fork(ForkServerProcess):
    """As much of `Popen` as the tests use."""

    def __init__(self, arguments, stdout, cwd, env):
        with Connection(os.dup(stdout.fileno())) as output:
            super().__init__(target=_run, args=(arguments, output, cwd, env))
            self.start()

    def poll(self):
        return self.exitcode

    def wait(self, timeout):
        self.join(timeout)
        assert self.exitcode is not None, "the process never ended"
        return self.exitcode

    def send_signal(self, number):
        if self.is_alive():
            os.kill(self.pid, number)


def _run(arguments, output, cwd, env):
    import_module(_PRELOADED)
    sys.stdout, sys.stderr = (
        os.fdopen(os.dup2(output.fileno(), descriptor), "w", buffering=1) for descriptor in (1, 2)
    )
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["mca-daq", *arguments]
    main()
