"""The operator's end of a scan: it shows progress, passes on answers and collects the results."""

import asyncio
import contextlib
import io
import logging
import os
import signal
import sys
import tempfile
import termios
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from daq.config import Config
from daq.disk import save
from daq.errors import InputError, OperationError
from daq.report.words import printable, sentence, with_error
from daq.scan import archive
from daq.scan.batch import Order, named
from daq.scan.progress import RUNNING, Progress, Prompt
from daq.scan.record import figure_of
from daq.scan.summary import Row
from daq.station import control

Send = Callable[[str, Mapping[str, Any]], Awaitable[Any]]

NOT_PASSED = 3
_LOOK_EVERY_S = 0.1
_RESUME = "Run the same command again to resume."


async def conduct(config: Config, name: str, order: Order, out: Path | None) -> int:
    """Returns the exit status."""
    source = config.scan_folder(name)
    if order.repeated and os.isatty(0):
        _query(order)
    if out is not None:
        _check_writable(out)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # no locale may end a batch
    interrupted, loop = asyncio.Event(), asyncio.get_running_loop()
    async with _station(config, name) as send:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
            if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # nohup
                loop.add_signal_handler(number, interrupted.set)
        terminal = _Terminal(send, name, source, out or source, interrupted)
        return await terminal.follow(order)


@contextlib.asynccontextmanager
async def _station(config: Config, name: str) -> AsyncIterator[Send]:
    """The running daemon, or else a station for the length of the scan."""
    send = partial(control.ask, config.station.data_dir)
    try:
        await send("scan-status", {"scan": name})
    except control.NotRunning:
        pass
    else:
        yield send
        return

    from daq.daemon import running

    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    logging.getLogger("daq.station.scans").setLevel(logging.CRITICAL)  # it is reported here
    async with running(config) as station:
        yield station.commands.execute


def _query(order: Order) -> None:
    """An ID that is listed twice may well be a typo for another."""
    question = f"Listed more than once: {named(order.repeated)}. Go on, and scan each once? [y/N] "
    print(question, end="", file=sys.stderr, flush=True)
    if not sys.stdin.readline().strip().lower().startswith("y"):
        raise InputError("nothing was scanned; mend the list")


def _check_writable(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        why = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{out}: cannot hold the results: {why}") from None


class _Terminal:
    def __init__(
        self, send: Send, name: str, source: Path, out: Path, interrupted: asyncio.Event
    ) -> None:
        self._send, self._name, self._interrupted = send, name, interrupted
        self._source, self._out = source, out
        self._keyboard = _Keyboard()
        self._rows = self._notices = 0
        self._shown: object = None
        self._prompt: str | None = None
        self._abort_reason = "aborted"

    async def follow(self, order: Order) -> int:
        run = (
            await self._ask("scan-start", **order.model_dump(mode="json", exclude_defaults=True))
        )["run"]
        try:
            progress, batch = await self._watch(run)
        except control.NotRunning:
            raise OperationError(f"the daemon stopped during the scan\n{_RESUME}") from None
        except BaseException:
            # Nobody would be left to watch the stage.
            with contextlib.suppress(InputError, OperationError):
                await self._ask("scan-abort")
            raise
        if batch and (self._source / batch / "summary.json").exists():
            (self._out / batch).mkdir(exist_ok=True)
            for name in archive.SUMMARY_FILES:
                save(self._out / batch / name, (self._source / batch / name).read_bytes())
            counts = ", ".join(f"{n} {verdict}" for verdict, n in progress["verdicts"].items())
            print(f"batch: {counts}  {self._out / batch}")
        if progress["refused"]:
            raise InputError(progress["error"])
        # An abort that came while the last result was being filed has cut nothing short.
        all_filed = progress["state"] == "aborted" and progress["scans_done"] == order.total
        if progress["state"] != "done" and not all_filed:
            cause = progress["error"] or self._abort_reason
            raise OperationError(f"{cause}\n{_RESUME}" if progress["sample"] else cause)
        if not progress["scans_done"]:
            raise InputError("no sample was named; give --sample or --list, or type an ID")
        return 0 if progress["verdicts"]["pass"] == progress["scans_done"] else NOT_PASSED

    async def _watch(self, run: str) -> tuple[Progress, str | None]:
        while True:
            status = await self._ask("scan-status", after=self._rows)
            progress: Progress = status["progress"]
            if progress["run"] != run:
                self._send = _hands_off
                raise OperationError(f"another run has taken over; results are in {self._source}")
            for notice in progress.get("notices", [])[self._notices :]:
                print(f"{sentence(notice)}.", file=sys.stderr)
                self._notices += 1
            for row in status["results"]:
                await asyncio.to_thread(self._collect, row)
            if progress["state"] not in RUNNING and not status["results"]:
                return progress, status["batch"]
            if self._interrupted.is_set():
                with contextlib.suppress(InputError):  # it has ended meanwhile
                    await self._ask("scan-abort")
            elif not status["results"]:
                self._show(progress)
                if progress["prompt"]:
                    await self._attend(progress["prompt"])
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._interrupted.wait(), _LOOK_EVERY_S)

    async def _ask(self, verb: str, **arguments: Any) -> Any:
        return await self._send(verb, {"scan": self._name, **arguments})

    def _collect(self, row: Row) -> None:
        name = archive.folder_name(row["sample"])
        archive.copy(self._source / name, row["time"], self._out / name)
        self._rows += 1
        figure = figure_of(row, "peak_to_peak_percent")
        measured = f"  peak-to-peak {with_error(*figure)} %" if figure else ""
        print(f"{printable(row['sample'])}: {row['verdict']}{measured}  {self._out / name}")
        print("".join(f"  {printable(reason)}\n" for reason in row["reasons"]), end="", flush=True)

    def _show(self, progress: Progress) -> None:
        done, sample = progress["visits_done"], progress["sample"]
        if sample is None or progress["state"] == "starting" or self._shown == (sample, done):
            return
        if done == progress["visits_total"]:
            return
        self._shown = sample, done
        words = [f"{printable(sample)}: visit {done + 1} of {progress['visits_total']}"]
        if progress["resumed"]:
            words.append("resumed")
        if (total := progress["scans_total"]) != 1:
            words.append(f"{progress['scans_done']}{f' of {total}' if total else ''} finished")
        if (remaining_s := progress["remaining_s"]) is not None:
            words.append(f"about {_duration(remaining_s)} left")
        print(", ".join(words), file=sys.stderr)

    async def _attend(self, prompt: Prompt) -> None:
        """The prompt may just as well be answered elsewhere, as on the dashboard."""
        if prompt["id"] != self._prompt:
            self._prompt = prompt["id"]
            self._keyboard.forget()
            how = " (none to finish):" if prompt["wants"] == "sample" else ", then press Enter."
            print(f"{prompt['text']}{how}", file=sys.stderr)
        try:
            if (line := self._keyboard.line()) is None:
                return
        except EOFError:
            if prompt["wants"] != "sample":
                self._abort_reason = "the operator is needed, but the input has ended"
                self._interrupted.set()
                return
            line = ""
        try:
            text = line if prompt["wants"] == "sample" else ""
            await self._ask("scan-answer", prompt=prompt["id"], text=text)
        except InputError as error:
            print(error, file=sys.stderr)


async def _hands_off(verb: str, arguments: Mapping[str, Any]) -> None:
    """Someone else's run is not ours to abort."""


class _Keyboard:
    """Standard input, a line at a time and only when one is wanted."""

    def __init__(self) -> None:
        self._lines: list[bytes] = []
        self._reader: threading.Thread | None = None

    def forget(self) -> None:
        """A key that was pressed early must not confirm an instruction that nobody has read."""
        if os.isatty(0):
            self._lines.clear()
            with contextlib.suppress(termios.error):
                termios.tcflush(0, termios.TCIFLUSH)

    def line(self) -> str | None:
        """None until there is one. Raises EOFError at the end of the input."""
        if self._lines:
            if not (line := self._lines.pop()):
                raise EOFError
            return line.decode("utf-8-sig", "replace").strip()
        if self._reader is None or not (self._reader.is_alive() or self._lines):
            self._reader = threading.Thread(target=self._read, name="keyboard", daemon=True)
            self._reader.start()
        return None

    def _read(self) -> None:
        # Unbuffered, since a thread that holds the lock of sys.stdin would spoil the exit.
        line = b""
        with contextlib.suppress(OSError):
            while not line.endswith(b"\n") and len(line) < 4096 and (byte := os.read(0, 1)):
                line += byte
        self._lines.append(line)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
