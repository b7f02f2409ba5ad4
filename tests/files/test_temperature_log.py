from datetime import UTC, datetime, timedelta

import pytest

from daq.errors import InputError
from daq.files.temperature_log import read_temperatures

# No day is past the 12th, so only their order tells the day from the month.
TIMES = [datetime(2026, 3, 1, 22, tzinfo=UTC) + timedelta(hours=7 * n) for n in range(12)]
CELSIUS = [-1.5 + 2 * n for n in range(12)]


def comma(value):
    return f"{value:.1f}".replace(".", ",")


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (
            "\ufeffGiorno;Ora;Temperatura;Umidità(%)",
            lambda t, c: f"\ufeff{t:%d-%m-%Y;%H:%M};{c};35",
        ),
        ("time,humidity,temp", lambda t, c: f"{t:%Y-%m-%dT%H:%M:%SZ},40,{c}"),
        ("", lambda t, c: f"{t + timedelta(hours=2):%Y-%m-%d %H:%M:%S}+02:00,{c}"),
        ("", lambda t, c: f"{t.timestamp():.0f} {c}"),
        ("# made by a logger\n# time T", lambda t, c: f"{t:%Y/%m/%d %H:%M:%S}  {c}"),
        ("", lambda t, c: f"{t:%d.%m.%Y %H:%M} {comma(c)}"),
        (
            "Nr.\tZeit\tTemp. [°C]\tTaupunkt [°C]",
            lambda t, c: f"1\t{t:%d.%m.%y %H:%M}\t{comma(c)}\t3",
        ),
        (
            '#,"Date Time","Temp, °F"',
            lambda t, c: f'7,"{t:%m/%d/%Y %I:%M:%S %p}",{1.8 * c + 32:.2f}',
        ),
        ("ms,T (K)", lambda t, c: f"{1000 * t.timestamp():.0f},{c + 273.15:.2f}"),
        ("when,value", lambda t, c: f"{t:%Y-%m-%d %H:%M},{1.8 * c + 32:.2f}F"),
        ("when,value", lambda t, c: f"{t:%Y-%m-%d %H:%M},{c + 273.15:.2f}K"),
        ("time,TemperatureF", lambda t, c: f"{t:%Y-%m-%d %H:%M},{1.8 * c + 32:.2f}"),
        ("time,tempK", lambda t, c: f"{t:%Y-%m-%d %H:%M},{c + 273.15:.2f}"),
        ("time,temp_2F", lambda t, c: f"{t:%Y-%m-%d %H:%M},{c}"),
        ("time,air,damp\n-,°C,%", lambda t, c: f"{t:%Y-%m-%d %H:%M},{c},40"),
        ("when,value", lambda t, c: f'"{t:%b %d, %Y %H:%M}",{c}'),
        ("when,value", lambda t, c: f"{t:%d %b %y %H:%M},{c}"),
        ("when,value", lambda t, c: f'{t:%d %b %Y %H:%M},"{comma(c)} °C"'),
    ],
)
@pytest.mark.parametrize(("encoding", "order"), [("utf-8", 1), ("utf-16", -1)])
def test_a_log_reads_as_it_was_saved(tmp_path, head, row, encoding, order):
    lines = [head, *[*map(row, TIMES, CELSIUS)][::order], "end of data"]
    (path := tmp_path / "log.csv").write_bytes("\r\n".join(lines).encode(encoding))
    times, celsius = read_temperatures(path)
    assert times.tolist() == [time.timestamp() for time in TIMES]
    assert celsius == pytest.approx(CELSIUS, abs=0.01)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("", "no column holds dates"),
        ("1,20\n2,21\n", "no column holds dates"),
        ("2026-03-01 10:00,20,40\n2026-03-01 11:00,21,41\n", "keep only one"),
        ("2026-03-01 10:00,20125\n2026-03-01 11:00,21000\n", "no degrees Celsius"),
        ("2026-03-01 10:00,20\n", "fewer than two"),
        ("2026-03-01 10:00,a\n2026-03-01 11:00,b\n", "no column holds temperatures"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, why):
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=why):
        read_temperatures(path)
