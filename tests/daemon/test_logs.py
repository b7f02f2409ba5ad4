import logging
import tracemalloc

from daq.daemon.logs import Unrepeated


def passed(times, text="the same trouble"):
    unrepeated, lines = Unrepeated(), []
    for time in times:
        record = logging.makeLogRecord({"msg": text, "created": time})
        if unrepeated.filter(record):
            lines.append(record.getMessage())
    return lines


def test_a_day_of_the_same_trouble_takes_a_few_lines_that_count_it():
    lines = passed(range(86_400))
    assert len(lines) < 35
    assert lines[3] == "the same trouble (and 57 times before)"


def test_what_recurs_rarely_is_logged_every_time():
    assert passed(range(0, 86_400, 600)) == ["the same trouble"] * 144


def test_a_burst_is_still_counted_an_hour_later():
    assert passed([*range(10), 3600])[-1] == "the same trouble (and 7 times before)"


def test_texts_that_never_recur_are_not_kept():
    unrepeated = Unrepeated()
    tracemalloc.start()
    try:
        for time in range(4000):
            unrepeated.filter(logging.makeLogRecord({"msg": f"{time:1000}", "created": time}))
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 1e6
