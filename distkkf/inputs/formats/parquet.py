"""Parquet, through pyarrow. Every column becomes text, so that the rules of CSV apply."""

from typing import Any

import numpy as np

from distkkf.inputs.delays.file import File, NoDelaysError
from distkkf.inputs.delays.legends import parse_legend
from distkkf.inputs.delays.reading import check_size
from distkkf.inputs.formats.pandas_csv import heading_of
from distkkf.inputs.table import MAX_TABLE_MB, Table, Text
from distkkf.support.arrays import Ints
from distkkf.support.errors import InputError
from distkkf.support.text import place, printable

_INDEX = "__index_level_0__"  # what pandas calls one that has no name


def read_table(file: File) -> Table | None:
    if not file.begins_with(b"PAR1"):
        return None
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise file.needs("arrow", "pyarrow", "Parquet") from None
    try:
        metadata = parquet.read_metadata(pa.BufferReader(file.content))
        _check_size(file, metadata)
        schema = metadata.schema.to_arrow_schema()
        names = [field.name for field in schema if not pa.types.is_nested(field.type)]
        names.sort(key=lambda name: name != _INDEX)
        # As dictionaries, texts that are stored once stay so.
        stored = parquet.ParquetFile(pa.BufferReader(file.content), read_dictionary=names)
        table = stored.read(names, use_threads=False).select(names)
        table.validate(full=True)
        if not table.num_rows or not names:
            raise NoDelaysError(f"{place(file.origin)}: it holds no measurement")
        texts, cells = _as_text(table)
        header = _header(names, table.schema.pandas_metadata or {})
    except InputError:
        raise
    except (
        pa.ArrowException,
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        raise file.error(None, f"cannot be read as Parquet: {printable(error)[:200]}") from None
    source, rows = Text(file.origin, ""), np.arange(len(cells)) + 1
    return Table(
        source, ",", header, 0, list(map(str.strip, texts)), cells, rows, file.warnings, (), "row"
    )


def _check_size(file: File, metadata: Any) -> None:
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    check_size(file.origin, sum(group.num_rows for group in groups), metadata.num_columns)
    unpacked_bytes = sum(group.total_byte_size for group in groups)
    if unpacked_bytes > MAX_TABLE_MB * 1e6:
        raise file.error(None, f"unpacks to more than the limit of {MAX_TABLE_MB} MB")
    file.among.count(unpacked_bytes)


def _as_text(table: Any) -> tuple[list[str], Ints]:
    """Return each column's distinct texts, and rows × columns of indices into them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    texts, cells = [""], np.empty((table.num_columns, table.num_rows), np.intp)
    for at, column in enumerate(table.unify_dictionaries().columns):
        column = column.combine_chunks()
        if pa.types.is_null(column.type):
            column = column.cast(pa.string())
        column = column.dictionary_encode()
        values, kind = column.dictionary, column.dictionary.type
        if pa.types.is_timestamp(kind) and kind.tz:  # stored as UTC, whatever the zone
            values = values.cast(pa.timestamp(kind.unit))
        indices = pc.fill_null(column.indices.cast(pa.int64()), -len(texts))
        cells[at] = indices.to_numpy() + len(texts)
        if pa.types.is_duration(kind):
            texts += [f"{count} {kind.unit}" for count in values.cast(pa.int64()).to_pylist()]
        else:
            texts += values.cast(pa.string()).to_pylist()
    return texts, cells.T


def _header(names: list[str], from_pandas: dict[str, Any]) -> list[str]:
    levels = [level["name"] for level in from_pandas.get("column_indexes", ())]
    header = []
    for name in names:
        if len(levels) > 1 and (legend := parse_legend(name)):
            name = heading_of([*filter(None, [legend.quantity]), *legend[:2]], levels)
        header.append("" if name == _INDEX else name.strip())
    return header
