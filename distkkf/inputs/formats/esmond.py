"""perfSONAR's esmond archive: the metadata, and a file of points that is named after each key."""

import re
from dataclasses import replace

from distkkf.inputs.compressed import unpacked
from distkkf.inputs.delays.file import File, FileSet, NoDelaysError
from distkkf.inputs.delays.reading import Reading, Row
from distkkf.inputs.formats.json_text import Object, Objects, cell, objects_of
from distkkf.inputs.formats.pscheduler import histogram_mean
from distkkf.scenario.schema import DelaySettings
from distkkf.support.text import place

_KEY = "metadata-key"
_KINDS = ("histogram-owdelay", "histogram-rtt")


def read_json(objects: Objects) -> Reading | None:
    file, first = objects.file, objects.first
    if _KEY in first:
        cause = "esmond's metadata holds no delays; name the folder that also has the points"
        raise NoDelaysError(f"{place(file.origin)}: {cause}", expected=True)
    if first.keys() != {"ts", "val"}:
        return None
    if not isinstance(first["val"], dict) or "ttl" in file.name:
        raise NoDelaysError(f"{place(file.origin)}: these esmond points are not of delay")
    kind, ends = "", dict(file.from_name)
    if not {"source", "target"} <= ends.keys():
        kind, ends = _described(file, first["val"])
    delay = "val.mean" if "mean" in first["val"] or not first["val"] else "mean of val"

    def rows_of(point: Object) -> list[Row]:
        value = point["val"]
        mean = value["mean"] if "mean" in value else histogram_mean(value)
        return [{"ts": cell(point["ts"]), **ends, delay: cell(mean), **objects.named_fields(point)}]

    columns = {
        "time": "ts",
        "source": "input-source",
        "target": "input-destination",
        "delay": delay,
    }
    table = objects.table("an esmond point", rows_of)
    return Reading(f"esmond {kind}".strip(), table, columns, "ms")


def _described(file: File, value: Object) -> tuple[str, dict[str, str]]:
    """The kind of delay and the metadata's fields, for the key in the file's name."""
    by_key = file.among.fact(_metadata)
    keys = [word for word in re.findall(r"[^\W_]+", file.name) if word in by_key]
    if len(keys) != 1:
        raise file.error(
            None,
            "esmond's points name no hosts; give a folder that has the archive's metadata and a "
            "file named after each metadata-key, or set delays.file_pattern",
        )
    fields, events = by_key[keys[0]]
    if not (kinds := [kind for kind in _KINDS if kind in events]):
        raise NoDelaysError(f"{place(file.origin)}: its metadata lists no histogram of delay")
    if (
        "histogram-ttl" in events
        and kinds[0] not in file.name
        and value
        and all(map(str.isdecimal, value))
    ):
        raise file.error(
            None, f"this may be a histogram of TTLs; if not, add {kinds[0]} to its name"
        )
    ends = {f"input-{end}": fields.get(end, "") for end in ("source", "destination")}
    wanted = {name for _, name in file.settings.columns}
    return kinds[0], ends | {k: v for k, v in fields.items() if k in ends or k in wanted}


def _metadata(files: FileSet) -> dict[str, tuple[dict[str, str], str]]:
    """Each key's plain fields, and the text of its event types."""
    found = {}
    blank = File("", "", "", {}, files, DelaySettings(), [])
    for path in files.paths.values():
        data = unpacked(path)
        files.count(len(data), "metadata")
        if _KEY.encode() not in data[:10_000].replace(b"\0", b""):
            continue
        objects = objects_of(replace(blank, origin=str(path), content=data))
        for _, entry in objects.numbered if objects else ():
            fields = {key: value for key, value in entry.items() if isinstance(value, str)}
            found[fields.get(_KEY, "")] = fields, str(entry.get("event-types", _KINDS))
    return found
