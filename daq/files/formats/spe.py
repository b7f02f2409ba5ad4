"""The IAEA SPE text format, as ORTEC's programs and many others write it."""

import re
from datetime import UTC

import numpy as np

from daq.errors import InputError
from daq.files import dates, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Calibration, Spectrum

_HEADING = re.compile(r"^[ \t]*\$([A-Za-z_]\w*):[ \t]*", re.MULTILINE)
_FIRST = re.compile(r"\s*\$(?:SPEC_|DATE_MEA|MEAS_TIM|APPLICATION_ID|DEVICE_ID|MCA_)")
_DATA = re.compile(r"^(#)?[ \t]*+\$DATA:", re.MULTILINE)
_OURS = f"Written by {fields.SIGNATURE}. The start is in UTC."
_ENDING = 2000
"""Characters."""
_NO_TITLE = "No sample description was entered."


def recognises(file: File) -> bool:
    return bool(_FIRST.match(file.text) or _DATA.search(file.text))


def read(file: File) -> list[Spectrum]:
    text = file.text
    limits.check_parts(text, "$#", "sections")
    # People comment out all but the counts, so that a table reader takes the file.
    if (data := _DATA.search(text)) and data[1]:
        text = re.sub("(?m)^#", "", text)
    parts = _HEADING.split(text)
    records: list[dict[str, str]] = [{}]
    for name, body in zip(map(str.upper, parts[1::2]), parts[2::2], strict=True):
        # Files that were joined end to end repeat their sections.
        repeats = name in records[-1] and name in ("SPEC_ID", "DATE_MEA", "MEAS_TIM", "DATA")
        if repeats and "DATA" in records[-1]:
            records.append({})
            limits.check_spectra(len(records))
        records[-1][name] = body
    spectra = limits.collect(map(_spectrum, records))
    _check_ending(parts[-2].upper(), parts[-1][-_ENDING:])
    return spectra


def _spectrum(sections: dict[str, str]) -> Spectrum:
    if "DATA" not in sections:
        raise InputError("it is cut off, or not a spectrum: it has no $DATA section")
    words = limits.words(sections["DATA"].partition("$")[0])
    if len(words) < 3:
        raise InputError("it is cut off: its $DATA section holds no counts")
    if not all(re.fullmatch(r"[0-9]{1,12}", word) for word in words[:2]):
        raise InputError("its $DATA section does not begin with the first and last channel")
    first, last, words = int(words[0]), int(words[1]), words[2:]
    limits.check_channels(max(last - first, 1))
    # Some programs give the number of channels in place of the last one.
    if not (first == 0 and len(words) == last and last % 64 == 0):
        fields.check_complete(len(words), last - first + 1)
    live, real = [*limits.words(sections.get("MEAS_TIM", "")), "", ""][:2]
    title, remarks = one_line(sections.get("SPEC_ID", "")), sections.get("SPEC_REM", "")
    start = dates.parse_start(sections.get("DATE_MEA", ""), False, remarks[:_ENDING])
    ours = _OURS in remarks
    return Spectrum(
        fields.parse_counts(words),
        None if fields.UNKNOWN_LIVE in remarks else fields.seconds(live),
        None if fields.UNKNOWN_REAL in remarks else fields.seconds(real),
        start.replace(tzinfo=UTC) if start and ours else start,
        _calibration(sections, len(words), first, ours),
        "" if title == _NO_TITLE else title,
    )


def _calibration(
    sections: dict[str, str], channels: int, first: int, ours: bool
) -> Calibration | None:
    """The fullest of the forms in which a file may give its scale."""

    def polynomial(words: list[str]) -> Calibration | None:
        unit_kev = scales.KEV_PER_UNIT.get(words[-1].lower(), 1.0) if words else 1.0
        terms = [word for word in words if not word.isalpha()]
        if ours:
            return scales.from_our_words(" ".join(terms))
        return scales.from_polynomial(terms, channels, first, unit_kev)

    def pairs(name: str, less: int = 0) -> list[tuple[float, float]]:
        words = sections.get(name, "").split(maxsplit=2 * MAX_CHANNELS + 1)
        values = fields.numbers(words[1:])
        return [(a - less, b) for a, b in zip(values[::2], values[1::2], strict=False)]

    # $MCA_CAL begins with its number of coefficients, and holds the terms that $ENER_FIT lacks.
    scale = polynomial(limits.words(sections.get("MCA_CAL", ""))[1:])
    if table := pairs("ENER_TABLE", first):
        places, energies = np.array(table).T
        stated = [scale] if scale else []
        scale = scales.from_table(places, energies, channels, scales.rounding(energies), stated)
    if scale is None:
        scale = polynomial(limits.words(sections.get("ENER_FIT", "")))
        points = [p for p in pairs("ENER_DATA_X", first) or pairs("ENER_DATA", first) if any(p)]
        if scale is None or (len(points) > 2 and not scales.agrees(scale, points)):
            scale = scales.from_points(points, channels) or scale
    return scales.with_deviations(scale, pairs("NON_LINEAR_DEVIATIONS"), channels)


def _check_ending(section: str, body: str) -> None:
    """Refuse a file that stops part-way through its last section."""
    if body.endswith("\n") and (body.strip() or section not in ("MCA_CAL", "ENER_FIT")):
        unfinished = section == "MCA_CAL" and body.split() in (["2"], ["3"], ["4"])
    else:
        lines, words = body.strip("\n").split("\n"), body.split()
        numbers = [word for word in words if word[0] in "+-.0123456789"]
        if section == "DATA":
            widths = {len(line) for line in lines[1:-1]}
            padded = len(widths) == 1 and any(line.startswith(" ") for line in lines[1:-1])
            unfinished = padded and len(lines[-1]) < min(widths)
        elif section in ("MCA_CAL", "SHAPE_CAL", "ENER_FIT"):
            declared = 1 + int(words[0]) if words and re.fullmatch("[2-9]", words[0]) else 2
            exponents = [len(word.upper().partition("E")[2]) for word in numbers[-2:]]
            unfinished = len(numbers) < (2 if section == "ENER_FIT" else declared) or (
                exponents[1] < exponents[0] and "E" in numbers[-2]
            )
        else:
            unfinished = False
        unfinished |= re.fullmatch(r"\$[A-Z_]*", lines[-1]) is not None
    if unfinished:
        raise InputError(f"it is cut off in its ${section} section")


def write(spectrum: Spectrum) -> bytes:
    # A title that began with a dollar sign would be read as a section.
    lines = ["$SPEC_ID:", one_line(spectrum.title).lstrip("$ ") or _NO_TITLE]
    # Other programs refuse a file with no start, or with a time of zero.
    real_s = spectrum.real_s or spectrum.live_s or fields.STAND_IN_S
    times = " ".join(map(fields.decimal, (spectrum.live_s or real_s, real_s)))
    lines += ["$SPEC_REM:", _OURS]
    lines += [fields.UNKNOWN_LIVE] * (not spectrum.live_s)
    lines += [fields.UNKNOWN_REAL] * (not spectrum.real_s)
    lines += ["$DATE_MEA:", f"{spectrum.start or dates.NO_START:%m/%d/%Y %H:%M:%S}"]
    lines += ["$MEAS_TIM:", times, "$DATA:", f"0 {len(spectrum.counts) - 1}"]
    lines += [f"{count:8d}" for count in spectrum.counts.tolist()]
    if spectrum.calibration:
        terms = [*spectrum.calibration.coefficients]
        words = [f"{term:.16E}" for term in terms + [0.0] * (3 - len(terms))]
        lines += ["$ENER_FIT:", " ".join(words[:2])]
        lines += ["$MCA_CAL:", str(len(words)), " ".join([*words, "keV"])]
    if isinstance(spectrum.calibration, scales.TabulatedCalibration):
        channels = np.arange(len(spectrum.counts), dtype=np.float64)
        energies = scales.energies_kev(spectrum.calibration, channels)
        lines += ["$ENER_TABLE:", str(len(energies))]
        lines += [f"{channel} {energy:.6f}" for channel, energy in enumerate(energies)]
    return "".join(f"{line}\r\n" for line in lines).encode()
