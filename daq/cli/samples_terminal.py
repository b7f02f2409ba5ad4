"""What `mca-daq samples` does and prints. Listing imports no more than it needs, to be quick."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence

from pydantic_core import to_json

from daq.cli.progress_bar import ProgressBar
from daq.errors import InputError
from daq.report.words import counted, printable, with_error
from daq.scan.record import Head, figure_of
from daq.scan.register import Register, Sample

_COLUMNS = {
    "peak_to_peak_percent": "peak-to-peak %",
    "slope_percent_per_unit": "slope %/{}",
    "light_yield_percent": "light yield %",
}


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def show(register: Register, samples: Sequence[Sample], format: str, history: bool) -> None:
    if format == "json":
        sys.stdout.flush()
        sys.stdout.buffer.write(b"".join([to_json(register.row(each)) + b"\n" for each in samples]))
    elif format == "csv":
        from daq.scan.documents import register_csv

        sys.stdout.flush()
        sys.stdout.buffer.write(register_csv(register, samples))
    elif history and samples:
        _history(samples[0])
    else:
        _listing(register, samples)


def _figures(head: Head) -> list[str]:
    figures = (figure_of(head, key) if head["verdict"] != "void" else None for key in _COLUMNS)
    return [with_error(*figure) if figure else "" for figure in figures]


def _listing(register: Register, samples: Sequence[Sample]) -> None:
    if not samples:
        _say(f"No such sample is on record in {register.folder}.")
        return
    titles = [title.format(register.config.unit) for title in _COLUMNS.values()]
    rows, counts = (
        [["sample", "verdict", "measured (UTC)", "scans", "lot", *titles]],
        Counter[str](),
    )
    for sample in samples:
        head = sample.standing.head
        outdated, when = register.is_outdated(head), head["time"][:16].replace("T", " ")
        counts.update([head["verdict"], *["*"] * outdated])
        start = [printable(sample.name), head["verdict"] + "*" * outdated, when]
        rows.append(
            [*start, str(len(sample.scans)), printable(head.get("lot") or ""), *_figures(head)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    verdicts = ", ".join(
        f"{n:,} {verdict}" for verdict, n in counts.most_common() if verdict != "*"
    )
    print(f"\n{counted(len(samples), 'sample')}: {verdicts}.")
    if counts["*"]:
        print(f"* {counts['*']:,} were judged by other limits or ranges; see --rejudge.")


def _history(sample: Sample) -> None:
    print(printable(sample.name))
    for scan in reversed(sample.scans):
        head = scan.head
        stands = ", which stands" * (scan is sample.standing and head["verdict"] != "void")
        print(f"\n{head['time']}  {head['verdict']}{stands}  {scan.place}")
        said = [
            f"{key}: {text}" for key in ("operator", "lot", "comment") if (text := head.get(key))
        ]
        titles = (title.format(head["unit"]) for title in _COLUMNS.values())
        said += [f"{key}: {text}" for key, text in zip(titles, _figures(head), strict=True) if text]
        said += head["reasons"]
        said += [
            f"{each['action']} at {each['time']}: {each['reason']} "
            f"(before: {each['earlier_sample']}, {each['earlier_verdict']})"
            for each in head.get("amendments", [])
        ]
        print("".join(f"  {printable(text)}\n" for text in said), end="")


def rename(register: Register, given: str, time: str | None, reason: str) -> None:
    from daq.scan import amend

    # An ID may hold the sign itself.
    splits = [(given[:at], given[at + 1 :]) for at, sign in enumerate(given) if sign == "="]
    if not (splits := [each for each in splits if all(each)]):
        raise InputError(f"--rename {given!r} is not OLD=NEW")
    old, new = next((each for each in splits if register.find(each[0])), splits[0])
    joined = register.find(new) is not None
    sample = amend.rename(register, old, new, time, reason)
    _say(f"{printable(old)} is now {printable(new)}" + ", and joins its other scans" * joined)
    _draw([sample])


def void(register: Register, name: str, time: str | None, reason: str) -> None:
    from daq.scan import amend

    voided = register.sample(name).at(time).head["time"]
    sample = amend.void(register, name, time, reason)
    head = sample.standing.head
    left = "no other stands" if head["verdict"] == "void" else f"that of {head['time']} stands"
    _say(f"{printable(name)}: the scan of {voided} is void, and {left}")
    if name == register.config.standard:
        _say("Light yields that rest on it stay as they are until --rejudge.")
    amend.draw_again(sample.at(voided))
    _draw([sample])


def rejudge(register: Register, chosen: Callable[[], list[Sample]], reason: str) -> int:
    """Returns the exit status."""
    from daq.scan import amend

    with ProgressBar(len(samples := chosen()), "samples") as progress:
        done = amend.rejudge(register, samples, reason, progress.advance)
    for name, old, new in done.verdicts:
        _say(f"{printable(name)}: {old}, now {new}")
    for problem in done.problems:
        _say(f"mca-daq: not judged again: {problem}")
    _say(f"Scans with a new result: {done.scans:,}. With a new verdict: {len(done.verdicts):,}.")
    _draw(chosen())
    return int(bool(done.problems))


def _draw(samples: list[Sample]) -> None:
    from daq.scan import amend

    scans = list(amend.undrawn(samples))
    if len(scans) > 10:
        _say("Drawing the reports. It is safe to interrupt: the next --rejudge draws the rest.")
    with ProgressBar(len(scans), "reports") as progress:
        for scan in scans:
            amend.draw_again(scan)
            progress.advance()
