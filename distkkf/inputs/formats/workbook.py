"""Excel workbooks, through openpyxl. A sheet becomes CSV with a line for each row."""

import csv
import io
import warnings
import zipfile
from datetime import timedelta
from typing import Any

from distkkf.inputs.delays.file import File
from distkkf.inputs.table import MAX_TABLE_MB
from distkkf.support.errors import InputError
from distkkf.support.text import printable

MAX_WORKBOOK_CELLS = 10_000_000
MAX_WORKBOOK_PARTS = 1000


def sheets_of(file: File) -> dict[str, str] | None:
    """Return the text of each sheet that holds anything, by its name."""
    if not isinstance(file.content, bytes) or not file.begins_with(b"PK\x03\x04"):
        return None
    try:
        _check_archive(file, zipfile.ZipFile(io.BytesIO(file.content)))
        try:
            from openpyxl import load_workbook
        except ImportError:
            raise file.needs("xlsx", "openpyxl", "a workbook") from None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions
            book = load_workbook(
                io.BytesIO(file.content), read_only=True, data_only=True, keep_links=False
            )
            return _texts(file, book)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise file.error(None, f"cannot be read as a workbook: {printable(error)[:200]}") from None


def _check_archive(file: File, archive: zipfile.ZipFile) -> None:
    parts = archive.infolist()
    if "xl/workbook.xml" not in archive.namelist():
        raise file.error(
            None, "this zip archive is no .xlsx workbook; unpack it, or save it as CSV"
        )
    if len(parts) > MAX_WORKBOOK_PARTS:
        raise file.error(None, f"it has more parts than the limit of {MAX_WORKBOOK_PARTS:,}")
    unpacked_bytes = sum(part.file_size for part in parts)  # zipfile holds a part to its size
    if unpacked_bytes > MAX_TABLE_MB * 1e6:
        raise file.error(None, f"unpacks to more than the limit of {MAX_TABLE_MB} MB")
    file.among.count(unpacked_bytes)
    for part in parts:
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise file.error(None, "it is packed in a way that workbooks are not")
        with archive.open(part) as stream:
            if b"<!ENTITY" in stream.read(part.file_size).replace(b"\0", b""):
                raise file.error(None, "its XML declares entities")


def _texts(file: File, book: Any) -> dict[str, str]:
    texts, cells = {}, 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated ones may be wrong, and would cut the table short
        text = io.StringIO()
        writer, rows = csv.writer(text, lineterminator="\n"), []
        for row in sheet.iter_rows(values_only=True):
            if (cells := cells + len(row) + 1) > MAX_WORKBOOK_CELLS:
                cause = f"it spans more than the limit of {MAX_WORKBOOK_CELLS:,} cells"
                raise file.error(None, f"{cause}; save it as CSV")
            rows.append(row)
        width = max(map(len, rows), default=0)
        if len(rows) * width > MAX_WORKBOOK_CELLS:
            raise file.error(None, f"it spans more than the limit of {MAX_WORKBOOK_CELLS:,} cells")
        for row in rows:
            writer.writerow([*map(_text, row), *[""] * (width - len(row))])
            if text.tell() > MAX_TABLE_MB * 1e6:  # one long text may fill many cells
                raise file.error(None, f"unpacks to more than the limit of {MAX_TABLE_MB} MB")
        if text.getvalue().strip(',"\n'):
            texts[sheet.title] = text.getvalue()
    return texts


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    return "" if value is None else " ".join(str(value).splitlines())
