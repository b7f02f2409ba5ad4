"""The IAEA SPE text format, as ORTEC's programs and many others write it."""

import re

from daq.errors import InputError
from daq.files import fields, limits
from daq.files.text import one_line
from daq.spectrum import Calibration, Spectrum

_HEADING = re.compile(r"^[ \t]*\$([A-Za-z_]\w*):[ \t]*", re.MULTILINE)
_ENDING = 2000
"""Characters."""
_NO_TITLE = "No sample description was entered."


def recognises(text: str) -> bool:
    return _HEADING.match(text.lstrip()) is not None or "\n$DATA:" in text


def read(text: str) -> list[Spectrum]:
    limits.check_parts(text, "$", "sections")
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
    title = one_line(sections.get("SPEC_ID", ""))
    return Spectrum(
        fields.parse_counts(words),
        fields.seconds(live),
        fields.seconds(real),
        fields.parse_start(sections.get("DATE_MEA", "")),
        _calibration(sections, len(words), first),
        "" if title == _NO_TITLE else title,
    )


def _calibration(sections: dict[str, str], channels: int, first: int) -> Calibration | None:
    # $MCA_CAL begins with its number of coefficients, and holds the terms that $ENER_FIT lacks.
    polynomial, line, points = (
        limits.words(sections.get(name, "")) for name in ("MCA_CAL", "ENER_FIT", "ENER_DATA")
    )
    for words in (polynomial[1:], line):
        unit_kev = fields.KEV_PER_UNIT.get(words[-1].lower(), 1.0) if words else 1.0
        numbers = [word for word in words if fields.number(word) is not None]
        if calibration := fields.stored_calibration(numbers, channels, first, unit_kev):
            return calibration
    pairs = [fields.number(word) or 0.0 for word in points[1:]]
    if len(pairs) % 2:
        return None
    terms = fields.fitted_calibration(pairs[0::2], pairs[1::2], 1)
    return fields.stored_calibration(terms, channels, first)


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
    if spectrum.start:
        lines += ["$DATE_MEA:", f"{spectrum.start:%m/%d/%Y %H:%M:%S}"]
    times = (fields.decimal(time or 0) for time in (spectrum.live_s, spectrum.real_s))
    lines += ["$MEAS_TIM:", " ".join(times), "$DATA:", f"0 {len(spectrum.counts) - 1}"]
    lines += [f"{count:8d}" for count in spectrum.counts.tolist()]
    if spectrum.calibration:
        terms = [*spectrum.calibration.coefficients]
        words = [f"{term:.16E}" for term in terms + [0.0] * (3 - len(terms))]
        lines += ["$ENER_FIT:", " ".join(words[:2])]
        lines += ["$MCA_CAL:", str(len(words)), " ".join([*words, "keV"])]
    return "".join(f"{line}\r\n" for line in lines).encode()
