import logging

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
