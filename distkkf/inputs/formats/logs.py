"""What the logs of ping and fping share: runs of probes, each with a time or only a number."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from distkkf.inputs.damage import Damaged, report_damage
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading, Row, table_of
from distkkf.support.text import counted, quoted

# Any other word before a reply is what is left of a torn line.
_STAMP = re.compile(
    r"\d++(?:[.,]\d++)?|(?=.*\d:\d\d)(?>(?:[\d:.,+/ -]|[A-Z]\w++/[\w/]++|[A-Z]{1,5}+(?![a-z])|"
    r"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun|Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*+)+)"
)
_DATED = re.compile(r"1\d{9}(?:\.\d+)?|(?=.*:).*(?<!\d)(?:19|20)\d\d.*")
# A terminal echoes the keys that are pressed: ^Z, ^C, or ^[[A for an arrow.
_ECHOED_KEYS = re.compile(r"^(?>(?:(?:\^\[|\x1b)[\[O][\d;]*+[A-Za-z~]|\^[@-_?]|[\x00-\x1f])+)")
_WRAP = 65_536  # icmp_seq has 16 bits
_MOST_OVERTAKEN, _MOST_LOST_AT_WRAP = 100, 10_000
_LEAST_INTERVAL_MS = 10  # between two probes of a target
# A longer run is a series, and not one measurement at the time of its date line.
_MOST_IN_A_ROUND, _MOST_IN_A_LONE_ROUND = 100, 10


class Probe(NamedTuple):
    """One echo request in a log, with its reply's round-trip time."""

    line: int
    stamp: str
    number: int
    rtt_ms: str  # empty if it was lost


@dataclass(eq=False)
class Run:
    """One path's probes, from one start of the tool."""

    source: str
    target: str
    date: str = ""  # from a line of its own before the run
    has_header: bool = False
    sent: int = 0  # as the tool's statistics say
    first_slot: int | None = None  # where the format settles it
    probes: list[Probe] = field(default_factory=list)


class Log:
    """Collects a file's runs, and the lines that give no measurement."""

    def __init__(self, file: File, tool: str) -> None:
        self.file, self.tool = file, tool
        self.runs: list[Run] = []
        self.damaged: Damaged = []
        self.strays: list[int] = []  # lines with a reply from another host than the target
        self.date, self._total = "", 0
        self._dated: set[str] = set()

    def lines(self) -> Iterator[tuple[int, str]]:
        """All but the date lines, with single spaces."""
        whole = self.file.text.count("\n")
        for number, line in self.file.lines():
            self._total += 1
            line = " ".join(without_keys(line).split())
            if line and (number > whole or not self.takes_date(line)):
                yield number, line

    def takes_date(self, text: str) -> bool:
        if date := date_in(text):
            self.date, self._dated = date, set()
        return bool(date)

    def skip(self, number: int, line: str) -> None:
        self.damaged.append((number, f"{quoted(line)} is not a whole line of {self.tool}"))

    def start(self, source: str, target: str, has_header: bool = False) -> Run:
        """A date line holds for the next run of each target."""
        self.runs.append(Run(source, target, self.date * (target not in self._dated), has_header))
        self._dated.add(target)
        return self.runs[-1]

    def check(self) -> None:
        report_damage(self.file.origin, self.damaged, self._total, self.file.warnings)

    def reading(self, guessed_source: str | None) -> Reading:
        if self.strays:
            what = f"skipped {counted(len(self.strays), 'line')} with another host's reply"
            self.file.warn(self.strays[0], what)
        dates = {run.date for run in self.runs} - {""}
        most = _MOST_IN_A_ROUND if len(dates) > 1 else _MOST_IN_A_LONE_ROUND
        is_dated = bool(dates) and all(len(run.probes) <= most for run in self.runs)
        probes = [probe for run in self.runs for probe in run.probes]
        replies = [probe for probe in probes if probe.rtt_ms] or probes
        has_stamps = 2 * sum(bool(reply.stamp) for reply in replies) >= len(replies)
        is_stamped = is_dated or has_stamps
        if is_dated and self.date not in dates and not (self.runs[0].date or has_stamps):
            raise self.file.error(None, "the date lines follow the runs; print each before its run")
        if self.date and not is_stamped:
            what = "ignored the date lines, as they do not each stand above a short run"
            self.file.warn(None, f"{what}; use {self.tool} -D")
        rows = self._stamped_rows(is_dated) if is_stamped else self._numbered_rows()
        table = table_of(self.file, sorted(rows, key=lambda row: row[0]))
        columns = {"time": "stamp" if is_stamped else "slot", "source": "from", "target": "to"}
        columns |= {"delay": "rtt"}
        return Reading(self.tool, table, columns, "ms", source_by_name=guessed_source)

    def _stamped_rows(self, is_dated: bool) -> Iterator[tuple[int, Row]]:
        # A loss is stamped when the wait ends, between rounds. One is kept to name a silent path.
        named = {run.target for run in self.runs if any(probe.rtt_ms for probe in run.probes)}
        timeless: Damaged = []
        for run in self.runs:
            for probe in run.probes:
                stamp = probe.stamp or run.date * is_dated
                if probe.rtt_ms and not stamp:
                    timeless.append((probe.line, "this reply has no time, while others have one"))
                elif stamp and (probe.rtt_ms or run.target not in named):
                    named.add(run.target)
                    yield _row(run, probe, stamp=stamp)
        total = sum(len(run.probes) for run in self.runs)
        report_damage(self.file.origin, timeless, total, self.file.warnings)

    def _numbered_rows(self) -> Iterator[tuple[int, Row]]:
        """The slots of a later run follow on from those that its path has used."""
        first = min([1, *(run.probes[0].number for run in self.runs if run.probes)])
        used: dict[str, int] = {}
        restarts = []
        for run in self.runs:
            offset = used.get(run.target, 0) if run.first_slot is None else run.first_slot
            numbers = list(self._unwrapped(run))
            used[run.target] = offset + max(run.sent, max(numbers, default=0) + 1 - first)
            restarts += run.probes[:1] if offset and run.has_header else []
            for probe, number in zip(run.probes, numbers, strict=True):
                yield _row(run, probe, slot=str(offset + number))
        if restarts:
            what = f"{self.tool} was started again, and there are no times, so the slots follow on"
            self.file.warn(restarts[0].line, f"{what} with no gap; use {self.tool} -D")

    def _unwrapped(self, run: Run) -> Iterator[int]:
        """Count on where the numbers wrap, and refuse where they start again."""
        seen: set[int] = set()
        highest, highest_ms = -1, 0.0  # of the replies
        front = run.probes[0].number if run.probes else 0  # losses move this too
        for probe in run.probes:
            number, ahead = probe.number, (probe.number - front) % _WRAP
            if number < _WRAP and ahead >= _WRAP - _MOST_OVERTAKEN:
                number = front + ahead - _WRAP
            elif number < _WRAP and (ahead < _MOST_LOST_AT_WRAP or number > front % _WRAP):
                number = front + ahead
            if probe.rtt_ms or ahead <= _MOST_OVERTAKEN:  # a loss may be another target's
                front = max(front, number)
            if probe.rtt_ms:
                rtt_ms, behind = float(probe.rtt_ms.replace(",", ".")), highest - number
                # A reply that others overtook was slower than they were.
                is_late = run.has_header or rtt_ms > highest_ms + behind * _LEAST_INTERVAL_MS
                if number in seen or behind > _MOST_OVERTAKEN * is_late:
                    cause = "the probes' numbers start again, and there are no times"
                    raise self.file.error(probe.line, f"{cause}; use {self.tool} -D")
                seen.add(number)
                highest, highest_ms = max((highest, highest_ms), (number, rtt_ms))
            yield number


def without_keys(line: str) -> str:
    """A line without the keys that a terminal echoed before it."""
    return _ECHOED_KEYS.sub("", line)


def stamp_in(text: str) -> str | None:
    """The time at the start of a line: empty if there is none, None if this is something else."""
    text = text.strip(" []:-|=*")
    return text if not text or _STAMP.fullmatch(text) else None


def date_in(line: str) -> str | None:
    """The time on a line that holds nothing else, as `date` prints it."""
    if len(line) > 80 or line.endswith("ms") or re.match(r"\[1\d{9}", line):
        return None  # a reply, or the stump of one with the time of -D
    stamp = stamp_in(re.sub(r"^[A-Za-z]++: ", "", line))
    return stamp if stamp and _DATED.fullmatch(stamp) else None


def _row(run: Run, probe: Probe, **time: str) -> tuple[int, Row]:
    return probe.line, {"from": run.source, "to": run.target, "rtt": probe.rtt_ms} | time
