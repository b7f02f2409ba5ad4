import asyncio
import os
import shutil
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pydantic import ValidationError

from daq.acquisition.increments import BETWEEN_COUNTS
from daq.testing import Tally
from daq_drivers.folder.driver import FolderDriver, FolderOptions
from daq_drivers.folder.watch import Watch, split

START = datetime(2024, 3, 4, 10, 0, 0)
T0 = START.replace(tzinfo=UTC).timestamp()


class Lab(Tally):
    """A folder that files are saved to, and all that the driver makes of them."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.polls, self._random = folder, [], np.random.default_rng(1)

    def polled(self, poll):
        super().polled(poll)
        self.polls += [poll] if poll.slice else []

    def counts(self):
        return self._random.poisson(50, 128)

    def spe(self, counts, minute=0, real_s=600):
        start = f"{START + timedelta(minutes=minute):%m/%d/%Y %H:%M:%S}"
        head = f"$DATE_MEA:\n{start}\n$MEAS_TIM:\n{0.9 * real_s} {real_s}\n$DATA:\n0 127\n"
        return head + "".join(f"{count:8d}\n" for count in counts)

    def save(self, name, minute=0, counts=None, real_s=600):
        counts = self.counts() if counts is None else counts
        (self.folder / name).parent.mkdir(exist_ok=True, parents=True)
        (self.folder / name).write_text(self.spe(counts, minute, real_s))
        return counts

    def save_bare(self, name, counts):
        (self.folder / name).write_text("".join(f"{count}\n" for count in counts))

    def driver(self, pattern="*", **options):
        options = {"settle_s": 0.01, "time_zone": "UTC", **options}
        return FolderDriver(str(self.folder / pattern), FolderOptions(**options))

    def watching(self, pattern="*", **options):
        return self.polling(self.driver(pattern, **options))

    async def has(self, total):
        await self.until(lambda: self.total.sum() >= total.sum())
        assert self.total.tolist() == total.tolist()

    @property
    def minutes(self):
        return [(poll.slice.end - T0) / 60 for poll in self.polls]


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)


async def test_files_that_are_there_are_taken_in_order_of_date_with_their_pauses(lab):
    minutes = [*np.random.default_rng(2).permutation(100) * 10, 1030]
    total = sum(lab.save(f"run_{number}.Spe", int(at)) for number, at in enumerate(minutes))
    async with lab.watching():
        await lab.has(total)
    assert lab.minutes == [*range(10, 1001, 10), 1040]
    assert [(gap.start, gap.end, gap.reason) for gap in lab.gaps] == [
        (T0 + 60_000, T0 + 61_800, BETWEEN_COUNTS)
    ]
    first = lab.polls[0].slice
    assert (first.live_s, first.real_s, first.times_estimated) == (540, 600, False)


async def test_a_half_written_file_is_taken_once_it_is_whole(lab, caplog):
    counts = lab.counts()
    text = lab.spe(counts)
    async with lab.watching():
        (lab.folder / "a.Spe").write_text(text[:500])
        await lab.until(lambda: "cut off" in caplog.text)
        (lab.folder / "a.Spe").write_text(text)
        await lab.has(counts)


async def test_a_table_that_is_cut_at_the_end_of_a_line_is_not_taken(lab, caplog):
    first, second = lab.counts(), lab.counts()
    async with lab.watching():
        lab.save_bare("1.txt", first)
        await lab.has(first)
        lab.save_bare("2.txt", second[:100])
        await lab.until(lambda: "100 channels, where the others have 128" in caplog.text)
        lab.save_bare("2.txt", second)
        await lab.has(first + second)


async def test_a_reused_name_is_a_new_count_and_a_copy_is_none(lab):
    async with lab.watching():
        await lab.has(total := lab.save("run_000.Spe"))
        shutil.copy(lab.folder / "run_000.Spe", lab.folder / "copy.Spe")
        os.utime(lab.folder / "run_000.Spe")
        await lab.has(total := total + lab.save("run_001.Spe", 10))
        await lab.has(total + lab.save("run_000.Spe", 20))
    assert lab.minutes == [10, 20, 30]


@pytest.mark.parametrize("names", ["aaaa", "abcd"])
@pytest.mark.parametrize("start_moves", [False, True])
async def test_a_running_total_gives_what_it_adds(lab, names, start_moves):
    total = np.zeros(128, np.int64)
    for saves, name in enumerate(names, 1):
        async with lab.watching():
            total = total + lab.counts()
            lab.save(f"{name}.Spe", 5 * start_moves * (saves > 2), total, 600 * saves)
            await lab.has(total)
    assert [poll.slice.real_s for poll in lab.polls] == [600] * 4
    assert (lab.minutes, lab.gaps) == ([10, 20, 30, 40], [])


async def test_saves_of_a_run_may_arrive_out_of_turn(lab):
    first, second, third = np.cumsum([lab.counts() for _ in range(3)], axis=0)
    async with lab.watching():
        lab.save("2.Spe", 0, second, 1200)
        await lab.has(second)
        lab.save("1.Spe", 0, first, 600)
        await lab.has(second + (following := lab.save("next.Spe", 30)))
        lab.save("3.Spe", 0, third, 1800)
        await lab.has(third + following)


async def test_a_longer_count_that_follows_is_no_running_total(lab):
    total = lab.save("1.Spe") + lab.save("2.Spe", 10, 100 * lab.counts(), 60_000)
    async with lab.watching():
        await lab.has(total)


async def test_a_late_count_is_taken_and_marked(lab):
    async with lab.watching():
        await lab.has(total := lab.save("a.Spe", 0) + lab.save("c.Spe", 20))
        await lab.has(total + lab.save("b.Spe", 10))
    assert [(poll.late, poll.cursor.time - T0) for poll in lab.polls[1:]] == [
        (False, 1800),
        (True, 1800),
    ]


@pytest.mark.parametrize("cumulative", [True, False])
async def test_cumulative_settles_files_with_no_times(lab, cumulative):
    first = lab.counts()
    lab.save_bare("1.txt", first)
    lab.save_bare("2.txt", second := first + lab.counts())
    async with lab.watching():
        await lab.until(lambda: lab.failures)
    assert "set cumulative" in lab.failures[0]
    async with lab.watching(cumulative=cumulative):
        await lab.has(second if cumulative else first + second)
    assert all(poll.slice.times_estimated for poll in lab.polls)


async def test_a_bad_file_is_named_once_and_skipped(lab, caplog):
    (lab.folder / "notes.Spe").write_text("Remember the lamp.")
    total = lab.save("a.Spe")
    async with lab.watching():
        await lab.until(lambda: caplog.messages)
        await lab.has(total := total + lab.save("b.Spe", 10))
    async with lab.watching():
        await lab.has(total + lab.save("c.Spe", 20))
        await asyncio.sleep(0.2)  # long enough to name it again
    (message,) = caplog.messages
    assert "notes.Spe" in message
    assert lab.failures == []


async def test_a_stopped_job_is_a_failure_until_it_saves_again(lab):
    total = lab.save("a.Spe", real_s=3600)
    os.utime(lab.folder / "a.Spe", (time.time() - 2 * 3600,) * 2)
    async with lab.watching():
        await lab.has(total)
        await lab.until(lambda: lab.online)
    assert lab.failures == []
    async with lab.watching(silence_s=3600):
        await lab.until(lambda: len(lab.failures) > 1)
        assert "check that the job is still running" in lab.failures[0]
        await lab.has(total + lab.save("b.Spe", 60))
        assert lab.online


async def test_the_pace_tells_when_a_job_has_stopped(lab):
    lab.save("a.Spe")
    os.utime(lab.folder / "a.Spe", (time.time() - 3600,) * 2)
    async with lab.watching():
        await lab.until(lambda: lab.failures)
    assert "about every 600 s" in lab.failures[0]


async def test_the_hour_that_repeats_is_told_apart(lab):
    night = (datetime(2024, 10, 27, 2, 0) - START) // timedelta(minutes=1)
    total = 0
    async with lab.watching(time_zone="Europe/Rome"):
        for number, minute in enumerate([0, 30, 0, 30, 60]):
            await lab.has(total := total + lab.save(f"{number}.Spe", night + minute, real_s=1800))
    first = datetime(2024, 10, 27, 0, 30, tzinfo=UTC).timestamp()
    assert [poll.slice.end - first for poll in lab.polls] == [0, 1800, 3600, 5400, 7200]


async def test_a_readout_that_never_arrived_is_handed_over_again(lab):
    counts, driver = lab.save("a.Spe"), lab.driver()
    driver.memory = {}
    await driver.open()
    while await driver.read() is None:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    await driver.close()
    async with lab.polling(driver):
        await lab.has(counts)


async def test_a_file_that_never_stands_still_is_read(lab):
    total, saves = lab.counts(), 1
    async with lab.watching(settle_s=0.05):
        while len(lab.polls) < 2:
            total, saves = total + lab.counts(), saves + 1
            lab.save("a.Spe", 0, total, 10 * saves)
            await asyncio.sleep(0.01)
        await lab.has(total)


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("*.spe", ["a.Spe"]),
        ("*/*.Spe", ["2024/b.Spe", "x [1]/d.Spe"]),
        ("**/[bc].Spe", ["2024/b.Spe", "2024/may/c.Spe"]),
        ("x [1]/*.Spe", ["x [1]/d.Spe"]),
        ("2024", ["2024/b.Spe", "2024/may/c.Spe"]),
    ],
)
def test_a_pattern_matches_as_in_a_shell_but_for_case(lab, pattern, found):
    for name in ("a.Spe", ".hidden.Spe", "a.txt", "2024/b.Spe", "2024/may/c.Spe", "x [1]/d.Spe"):
        lab.save(name)
    (lab.folder / "2024/may/circle").symlink_to(lab.folder / "2024")
    changes = filter(None, Watch(*split(str(lab.folder / pattern))).look())
    assert sorted(os.path.relpath(path, lab.folder) for path, _ in changes) == found


def test_an_unknown_time_zone_is_refused():
    with pytest.raises(ValidationError, match="no time zone"):
        FolderOptions(time_zone="Rome")
