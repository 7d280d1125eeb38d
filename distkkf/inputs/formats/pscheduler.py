"""perfSONAR's pScheduler: archived runs of `latency`, `latencybg` and `rtt` tests."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from distkkf.inputs.delays.reading import Reading, Row
from distkkf.inputs.formats.json_text import Object, Objects, cell
from distkkf.inputs.headings import words_of
from distkkf.support.text import counted, listed

_KINDS = {"latency": "latency", "latencybg": "latency", "rtt": "rtt"}
_DEFAULT_BUCKET_S = 0.001


def read_json(objects: Objects) -> Reading | None:
    test = _unwrapped(objects.first).get("test")
    if not (isinstance(test, dict) and {"type", "spec"} <= test.keys()):
        return None
    kinds: dict[str, None] = {}
    skipped: Counter[str] = Counter()

    def rows_of(run: Object) -> list[Row]:
        run = _unwrapped(run)
        spec, kind = run["test"]["spec"], _KINDS.get("".join(words_of(run["test"]["type"])))
        if kind is None:
            skipped[cell(run["test"]["type"])] += 1
            return []
        kinds[kind] = None
        if len(kinds) > 1:
            raise ValueError("one-way and round-trip tests are mixed; give one kind")
        if spec.get("reverse"):
            raise ValueError("the direction of a test with 'reverse' is in doubt; leave it out")
        row = {
            "schedule.start": cell(run["schedule"]["start"]),
            "source": cell(spec.get("source") or run["participants"][0]),
            "dest": cell(spec["dest"]),
            "mean": _mean(kind, run),
        }
        return [row | dict(objects.named_fields(run))]

    table = objects.table("a pScheduler run", rows_of)
    if skipped:
        table.warn(None, f"skipped {counted(skipped.total(), 'run')} of {listed(skipped)}")
    columns = {"time": "schedule.start", "source": "source", "target": "dest", "delay": "mean"}
    return Reading(f"pScheduler {next(iter(kinds))}", table, columns, "ms")


def _unwrapped(item: Object) -> Object:
    """An archiver is handed the run as the `result` of an envelope."""
    return item["result"] if "test" not in item and isinstance(item.get("result"), dict) else item


def _mean(kind: str, run: Object) -> str:
    spec, result, tool = run["test"]["spec"], run["result"] or {}, run.get("tool")
    if not result.get("succeeded", True):
        return ""
    if kind == "rtt":
        return cell(result.get("mean"))  # an ISO 8601 duration
    bucket_s = float(spec.get("bucket-width", _DEFAULT_BUCKET_S))
    if (tool.get("name") if isinstance(tool, dict) else tool) == "halfping":
        bucket_s = 0.001  # it labels its buckets in ms, whatever their width
    mean = histogram_mean(result.get("histogram-latency", {}))
    return "" if mean is None else cell(mean * (bucket_s * 1e3))


def histogram_mean(counts: Mapping[str, Any]) -> float | None:
    """The mean of the keys, weighted by their counts."""
    buckets = [(float(key), float(count)) for key, count in counts.items()]
    if not all(count >= 0 for _, count in buckets):
        raise ValueError("a count in a histogram is negative, or no number")
    total = sum(count for _, count in buckets)
    return sum(key * count for key, count in buckets) / total if total else None
