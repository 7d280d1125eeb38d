"""The output of `ping` from iputils, BSD or BusyBox, in any language, with times or without."""

import re
from dataclasses import replace
from functools import cached_property

from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading
from distkkf.inputs.formats.logs import Log, Probe, Run, stamp_in

_HEAD = re.compile(
    r"PING (?P<name>[^\s(]++) ?\((?:[^\s()]++ \()?(?P<address>[^\s()]++)\)++"
    r"(?: [^\W\d]++ (?P<source>\S+?)(?: [^\s:]++)? ?:(?= ))?:? \d+(?:\(\d+\))? \w"
)
_BSD_HEAD = re.compile(r"PING6?\(\d+=\S+ bytes\) (?P<source>\S+) --> (?P<name>(?P<address>\S+))")
_REPLY = re.compile(
    r"(?<!\d)\d++ (?:[^\s\d=(]++ ){1,3}?(?P<sender>[^\s(]+?(?: \(\S+\))?) ?[:,]? "
    r"(?:icmp_)?[sr]eq=(?P<number>\d{1,9}+) (?:\w++=\d++ )*?(?!ttl|hlim)[^\W\d]++="
    r"(?P<rtt>\d++(?:[.,]\d++)?) ?(?:ms|мс|毫秒|ミリ秒)(?P<flags>[^=]*+)$"
)
_LOSS = re.compile(
    r"(?:no answer yet for|Request timeout for|(?:From|De|Von) \S++.{0,80}?) "
    r"icmp_seq[= ](\d{1,9}+)[^=]*+$"
)
_END = re.compile(r"--- (?:\S++ ){2,5}---$")
_SENT = re.compile(r"(?<![\d.])(\d{1,9}) [^\s\d]++ [^\s\d]+, \d++ .*%")
_RTT_SUMMARY = re.compile(r" = [\d.,]++/[\d.,]++/\d")
_OTHER = re.compile(  # BSD prints a router's error with the packet's header
    r"\bping6?: |\(truncated\)|bytes from [^=]{1,300}: [A-Z][a-z]|Vr HL TOS |\b4 5 \w\w \w{4} "
)
_NO_SOURCE = re.compile(r"0\.0\.0\.0|::(%.*)?|fe80:.*")  # these name no host
_LONGEST_LINE = 1000


def read(file: File) -> Reading | None:
    top = [" ".join(line[:_LONGEST_LINE].split()) for line in file.top.split("\n")]
    if not any(_head_in(line) or ("eq=" in line and _REPLY.search(line)) for line in top):
        return None
    log = _PingLog(file)
    for number, line in log.lines():
        log.take(number, line[:_LONGEST_LINE])
    log.check()
    if not any(run.probes for run in log.runs) and _RTT_SUMMARY.search(file.text):
        raise file.error(None, "ping's summary holds no single replies; run ping without -q")
    if len(log.guesses) > 1:
        raise file.error(None, "the pings here have different sources; set delays.file_pattern")
    reading = log.reading(guess := next(iter(log.guesses), None))
    name = next(iter(log.addresses))
    return reading if guess else replace(reading, named_after=_named_after(file, name))


class _PingLog(Log):
    """Several pings may write to one log, so a reply goes to its run by its sender's address."""

    def __init__(self, file: File) -> None:
        super().__init__(file, "ping")
        self.addresses: dict[str, str] = {}  # by the target as it was typed
        self.guesses: set[str | None] = set()  # the sources that only the file's name gives
        self._running: dict[str, Run] = {}  # by address
        self._ended: Run | None = None

    def take(self, number: int, line: str) -> None:
        if head := _head_in(line):
            before = line[: head.start()]
            if not self.takes_date(before) and stamp_in(before) is None:
                self.skip(number, line)
            self._start(head["name"], head["address"], head["source"], has_header=True)
        elif found := _REPLY.search(line) or _LOSS.search(line):
            if (stamp := stamp_in(line[: found.start()])) is None:
                self.skip(number, line)
            elif found.re is _LOSS:
                for latest in self.runs[-1:]:
                    latest.probes.append(Probe(number, stamp, int(found[1]), ""))
            elif "!" in found["flags"]:  # as in (DUP!)
                pass
            elif run := self._run_of(number, _address(found["sender"])):
                run.probes.append(Probe(number, stamp, int(found["number"]), found["rtt"]))
            else:
                self.strays.append(number)
        elif end := _END.search(line):
            name = next((word for word in end[0].split() if word in self.addresses), "")
            self._ended = self._running.pop(self.addresses.get(name, ""), None)
        elif sent := _SENT.search(line):
            if self._ended:
                self._ended.sent, self._ended = int(sent[1]), None
        elif not (_RTT_SUMMARY.search(line) or _OTHER.search(line)):
            self.skip(number, line)

    def _start(self, name: str, address: str, source: str | None, has_header: bool) -> Run:
        is_named = self.file.from_name.keys() & {"source", "target"}
        if source and not _NO_SOURCE.fullmatch(source) and not is_named:
            run = self.start(source, address, has_header)
            self.guesses.add(None)
        else:
            run = self.start(_source_by_name(self.file, name), name, has_header)
            self.guesses.add(run.source)
        self.addresses[name] = _address(address)
        self._running[_address(address)] = run
        return run

    def _run_of(self, number: int, address: str) -> Run | None:
        """A rotated or torn log lacks a header. Another run's, or the file's name, stands in."""
        if address in self._running or any(run.has_header for run in self._running.values()):
            return self._running.get(address)
        if head := self._heads.get(address):
            return self._start(head["name"], head["address"], head["source"], has_header=False)
        if self.runs:
            return None
        if "target" not in self.file.from_name:
            cause = "a reply comes before the line 'PING ...' that names its target"
            advice = "keep ping's whole output, or name the {target} in delays.file_pattern"
            raise self.file.error(number, f"{cause}; {advice}")
        return self._start(self.file.from_name["target"], address, None, has_header=False)

    @cached_property
    def _heads(self) -> dict[str, re.Match[str]]:
        heads = (_head_in(line[:_LONGEST_LINE]) for _, line in self.file.lines())
        return {_address(head["address"]): head for head in heads if head}


def _head_in(line: str) -> re.Match[str] | None:
    return _HEAD.search(line) or _BSD_HEAD.search(line) if "PING" in line else None


def _address(host: str) -> str:
    """The address in "name (address)" or "address%interface"."""
    return host.rpartition("(")[2].rstrip(")").partition("%")[0]


def _named_after(file: File, target: str) -> str:
    """The file's name, less the target at its end."""
    return re.sub(rf"(^|[_-]to[_-]|[_ -]+>?){re.escape(target)}$", "", file.stem)


def _source_by_name(file: File, target: str) -> str:
    if not (source := file.from_name.get("source") or _named_after(file, target)):
        cause = "neither the log nor its name gives the source"
        raise file.error(None, f'{cause}; set delays.file_pattern, as in "{{source}}/*.log"')
    return source
