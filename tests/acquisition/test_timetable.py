import asyncio

import pytest

from daq.acquisition.timetable import Timetable
from tests.virtual_time import run_virtually


def test_each_is_woken_at_its_time_whatever_became_of_those_due_with_it():
    async def main():
        loop, timetable = asyncio.get_running_loop(), Timetable()
        cancelled, early, first, second = (timetable.at(loop, when_s) for when_s in (1, 1, 1, 2))
        cancelled.cancel()
        early.set_result(None)
        await first
        assert (loop.time(), second.done()) == (pytest.approx(1), False)
        await second
        await timetable.at(loop, 1)
        assert loop.time() == pytest.approx(2)

    run_virtually(main())
