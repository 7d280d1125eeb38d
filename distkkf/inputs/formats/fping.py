"""The output of `fping`: a line for each probe, or with -q -C a line for each target."""

import re
from collections import Counter
from typing import NamedTuple

from distkkf.inputs.damage import is_cut, torn_names
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading, check_size
from distkkf.inputs.formats.logs import Log, Probe, Run, date_in, stamp_in, without_keys

_LINE = re.compile(
    r"(?:\[(?P<stamp>[^]]++)\] )?(?P<target>[^\s\[\]]++)(?: \(\S+\))? : (?!.* : )(?P<rest>.*)"
)
_PROBE = re.compile(r"\[(\d{1,9})\], (?:timed out|\d++ bytes, (\d++(?:[.,]\d++)?) ms)\b.*")
_SUMMARY = re.compile(r"(?>(?:(?:\d++(?:[.,]\d++)?|-)(?: |$))+)")
_TOTALS = re.compile(r"xmt/rcv/.*|duplicate for .*")
_OTHER = re.compile(  # errors, and the statistics of -s
    r"ICMP .*|\[[\d:]+\]|\d+ (targets|alive|unreachable|unknown addresses|timeouts \(.*|"
    r"(other )?ICMP .*)|[\d.,]+ (ms|sec) \(.* time\)"
)


class _Line(NamedTuple):
    number: int
    text: str
    target: str
    rest: str
    stamp: str
    date: str


def read(file: File) -> Reading | None:
    top = [" ".join(without_keys(line).split()) for line in file.top.split("\n")]
    top = [line for line in top if line and not line.startswith(("#", "```"))]
    top = [line for line in top if not _OTHER.fullmatch(line) and not date_in(line)]
    rests = [match["rest"] for line in top if (match := _LINE.fullmatch(line))]
    is_surely = any(_PROBE.fullmatch(rest) or _TOTALS.fullmatch(rest) for rest in rests)
    if not is_surely and sum(bool(_SUMMARY.fullmatch(rest)) for rest in rests) <= len(top) / 2:
        return None
    log, lines = Log(file, "fping"), []
    for number, text in log.lines():
        match = _LINE.fullmatch(text)
        if match and (stamp := stamp_in(match["stamp"] or "")) is not None:
            lines.append(_Line(number, text, match["target"], match["rest"], stamp, log.date))
        elif not _OTHER.fullmatch(text):
            log.skip(number, text)
    torn, summaries = torn_names(Counter(line.target for line in lines)), []
    running: dict[tuple[str, str], Run] = {}
    for line in lines:
        probe = _PROBE.fullmatch(line.rest)
        if _TOTALS.fullmatch(line.rest):
            continue
        if line.target in torn or not (probe or _SUMMARY.fullmatch(line.rest)):
            log.skip(line.number, line.text)
        elif not probe:
            summaries.append(line)
        elif "[<-" in line.rest:
            log.strays.append(line.number)
        else:
            run = running.setdefault(
                (line.target, line.date), Run(file.stem, line.target, line.date)
            )
            run.probes.append(Probe(line.number, line.stamp, int(probe[1]), probe[2] or ""))
    log.runs = list(running.values()) or _summarized(log, summaries)
    log.check()
    if not log.runs and not log.strays:
        raise file.error(None, "fping's totals hold no single delays; use fping -D -l, or -q -C")
    return log.reading(file.stem)


def _summarized(log: Log, lines: list[_Line]) -> list[Run]:
    """A target that comes again begins another round, whose slots follow on."""
    file, runs, first_slot = log.file, [], 0
    check_size(file.origin, sum(line.rest.count(" ") + 1 for line in lines), len(Probe._fields))
    if lines and lines[-1].number > file.text.count("\n"):
        *above, last = " ".join(line.rest for line in lines[-1000:]).split()
        if last != "-" and is_cut(last, above):
            log.skip(*lines.pop()[:2])
    rank = {target: at for at, target in enumerate(dict.fromkeys(line.target for line in lines))}
    damaged = {number for number, _ in log.damaged}
    rounds: list[dict[str, _Line]] = []
    has_gap = False
    for before, line in zip([None, *lines], lines, strict=False):
        has_gap |= line.number - 1 in damaged
        # A round that lost a line shows its end only by the order of the targets.
        if (
            before is None
            or line.target in rounds[-1]
            or line.date != before.date
            or (has_gap and rank[line.target] < rank[before.target])
        ):
            rounds.append({})
            has_gap = line.number - 1 in damaged
        rounds[-1][line.target] = line
    for targets in rounds:
        width = max(line.rest.count(" ") + 1 for line in targets.values())
        for line in targets.values():
            if len(values := line.rest.split()) < width:
                log.skip(line.number, line.text)
                continue
            probes = [Probe(line.number, "", at, ms.strip("-")) for at, ms in enumerate(values)]
            runs.append(Run(file.stem, line.target, line.date, False, 0, first_slot, probes))
        first_slot += width
    return runs
