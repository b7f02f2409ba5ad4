"""An event loop on which time costs nothing, for tests and benchmarks."""

import asyncio


class VirtualLoop(asyncio.SelectorEventLoop):
    """It leaps to its next timer, and runs a thread's work on the spot."""

    def __init__(self):
        super().__init__()
        self._now_s = 0.0
        self._clock_resolution = 1e-6  # a year's time has no finer digits
        select = self._selector.select

        def leap(timeout_s):
            if timeout_s is None:  # only a real thread can still wake it
                events = select(60)
                assert events, "every task waits, and no timer is set"
                return events
            self._now_s += timeout_s
            return []

        self._selector.select = leap

    def time(self):
        return self._now_s

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def run_virtually(coroutine):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(coroutine)
