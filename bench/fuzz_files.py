"""Feeds each reader of spectrum files damaged copies of a sound file.

    python -m bench.fuzz_files [--rounds N] [--seed N] [NAME ...]

Archives and workbooks are damaged both as they are and inside. It fails on any exception but an
InputError, on a process that dies, on a file that takes 10 s of CPU, or on 1 GB of memory.
"""

import argparse
import io
import logging
import random
import re
import resource
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from daq.errors import InputError
from daq.files import read_spectra, spectrum_bytes
from tests.files import makers

MOST_S, MOST_MB = 10, 1000
MAKERS = (
    "spe chn amptek iec n42_2006 becqmoni npes lsrm quantum radware spu atom_spectra gammavision "
    "mpa spectrogram lynx cassy plain_json table ragged workbook gzipped archive"
)
BY_SPECUTILS = {"a.cnf": "Cnf", "a.spc": "SpcBinaryInt", "text.spc": "SpcAscii", "a.pcf": "Pcf"}
SAMPLES = {
    **{name: getattr(makers, name) for name in MAKERS.split()},
    **{f"our.{suffix}": partial(makers.written, suffix=suffix) for suffix in ("spe", "n42", "csv")},
    **{name: partial(makers.by_specutils, kind=kind) for name, kind in BY_SPECUTILS.items()},
}
NUMBERS = [b"0", b"-1", b"1e999", b"1e308", b"1e-320", b"nan", b"9" * 30, b"9" * 5000, b"", b"1.5"]
MARKS = [*(bytes([mark]) for mark in b'<>$[]{}",;:=#\t\n \0\xff-/'), "²".encode(), "٣".encode()]
WORDS = [
    bytes(4),
    b"\xff" * 4,
    b"\xff\xff\xff\x7f",
    b"\0\0\x80\x7f",
    b"\0\0\xc0\x7f",
    b"\0\0\0\x80",
]


@dataclass
class Outcome:
    read: int = 0
    refused: int = 0
    crashes: list[str] = field(default_factory=list)
    slowest_s: float = 0.0
    most_mb: float = 0.0


def damage(data, dice):
    # Headers and trailers hold most of what can go wrong.
    at = dice.choice([dice.randrange(len(data) + 1), dice.randrange(400), dice.randrange(2600)])
    at = min(at, len(data)) if dice.random() < 0.8 else max(len(data) - at, 0)
    span = dice.choice([1, 2, 4, 20, 300])
    number = re.compile(rb"[0-9.]+").search(data, at)
    match dice.randrange(8):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + data[at + span :]
        case 2:
            return data[:at] + data[at : at + span] * dice.choice([2, 5, 2000]) + data[at + span :]
        case 3:
            return data[:at] + dice.choice(MARKS) * dice.choice([1, 1, 1, 20_000]) + data[at:]
        case 4 | 5 if number:
            return data[: number.start()] + dice.choice(NUMBERS) + data[number.end() :]
        case 6:
            return data[: at & ~1] + dice.choice(WORDS) + data[(at & ~1) + 4 :]
    return data[:at] + dice.randbytes(span) + data[at + span :]


def damage_inside(data, dice):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = dice.choice([*members, max(members, key=lambda each: len(members[each]))])
    return makers.zipped(members | {name: damage(members[name], dice)})


def damaged(sound, dice):
    if sound.startswith(b"PK") and dice.random() < 0.7:
        return damage_inside(sound, dice)
    for _ in range(dice.choice([1, 1, 2, 5])):
        sound = damage(sound, dice)
    return sound


def fuzz(name, rounds, seed, folder):
    channels = np.arange(256)
    mean = 3000 * np.exp(-channels / 60) + 25_000 * np.exp(-0.5 * ((channels - 120) / 8) ** 2)
    sound = SAMPLES[name](np.random.default_rng(seed).poisson(mean).tolist())
    path, outcome = Path(folder) / name, Outcome()
    for number in range(rounds):
        path.write_bytes(damaged(sound, random.Random(f"{name} {seed} {number}")))
        started_s = time.process_time()
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                # Whatever is read must be fit to be used, as by a writer.
                spectrum = read_spectra(path)[0]
                outcome.read += 1
                spectrum_bytes(spectrum, ("spe", "n42", "csv")[number % 3])
        except InputError:
            outcome.refused += 1
        except Exception:
            outcome.crashes.append(f"round {number}: {traceback.format_exc(-2)}")
        outcome.slowest_s = max(outcome.slowest_s, time.process_time() - started_s)
    outcome.most_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return outcome


def confine(rounds):
    """A reader that runs away ends its process, not the machine."""
    logging.disable()
    resource.setrlimit(resource.RLIMIT_AS, (4 * MOST_MB * 2**20,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (10 * MOST_S + rounds // 10,) * 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SAMPLES))
    parser.add_argument("--rounds", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options, missed = parser.parse_args(), False
    print("| file | read | refused | crashes | slowest, s | memory, MB |\n|" + "---|" * 6)
    for name in options.names:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, initializer=confine, initargs=[options.rounds]) as process,
        ):
            try:
                found = process.submit(fuzz, name, options.rounds, options.seed, folder).result()
            except BrokenExecutor:
                found = Outcome(crashes=["the process died"])
        print(
            f"| {name} | {found.read} | {found.refused} | {len(found.crashes)} "
            f"| {found.slowest_s:.2f} | {found.most_mb:.0f} |",
            *found.crashes[:2],
            flush=True,
        )
        missed |= bool(found.crashes) or found.slowest_s > MOST_S or found.most_mb > MOST_MB
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
