"""The answers of Prometheus' HTTP API to range queries and instant queries."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distkkf.inputs.delays.reading import VALUE, Reading, Row, with_columns
from distkkf.inputs.formats.json_text import Object, Objects, cell
from distkkf.inputs.formats.labels import series_reading
from distkkf.support.text import quoted


def read_json(objects: Objects) -> Reading | None:
    first = objects.first
    data = first.get("data", first)
    is_result = isinstance(data, dict) and "resultType" in data
    if not (is_result or "errorType" in first or isinstance(first.get("metric"), dict)):
        return None
    labels: list[Row] = []
    lengths: list[int] = []

    def rows_of(answer: Object) -> Iterator[Row]:
        for series in _series(answer, objects):
            if "histograms" in series or "histogram" in series:
                raise ValueError("a series holds histograms; query their histogram_avg()")
            samples = series["values"] if "value" not in series else [series["value"]]
            labels.append({key: cell(value) for key, value in series["metric"].items()})
            lengths.append(len(samples))
            for sample in samples:
                if not isinstance(sample, list) or len(sample) != 2:
                    raise ValueError(f"the sample {quoted(sample)} is not a time and a value")
                yield {"time": cell(sample[0]), VALUE: cell(sample[1])}

    table = objects.table("a Prometheus result", rows_of)
    series = np.repeat(np.arange(len(labels)), lengths)
    table = replace(with_columns(table, labels, series), lines=series + 1, counted_in="series")
    return series_reading("Prometheus", table, objects.file, "time")


def _series(answer: Object, objects: Objects) -> list[Object]:
    """The series in a whole answer, in its `data`, or in one entry of its `result`."""
    if "metric" in answer:
        return [answer]
    if answer.get("status", "success") != "success":
        raise ValueError(f"the query failed: {quoted(answer.get('error'))}")
    for warning in answer.get("warnings") or ():
        objects.file.warn(None, f"Prometheus warned: {quoted(warning)}")
    data = answer.get("data", answer)
    if data["resultType"] not in ("matrix", "vector"):
        raise ValueError(f"the result is a {quoted(data['resultType'])}, which names no path")
    return data["result"]
