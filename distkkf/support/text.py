"""Text from users' files: decoding it, and making it safe to show."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

from distkkf.support.errors import InputError

_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "a gzip archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"MATLAB 5.0": "a MATLAB file",
    b"\x93NUMPY": "a NumPy file",
    b"PAR1\x15": "a Parquet file",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
}
_WORDS_BY_CODE_PAGE = {  # the narrowest first
    "cp1251": "[А-ЯЁ]?[а-яё]+|[А-ЯЁ]+",
    "euc_kr": "[가-힣]+",
    "gb2312": "[一-龥à-ǜ]+",
    "cp932": "[ぁ-ヿ一-龥]+",
}


def printable(text: object) -> str:
    """Escape whatever a terminal would act on instead of showing."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def inert(text: str) -> str:
    """Make text fit for a CSV cell: a leading apostrophe stops a spreadsheet from running it."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def quoted(text: object) -> str:
    """Quote a name or value for a message: escaped, and cut short if it is long."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[object]) -> str:
    """Quote the first few items, and count the rest."""
    items = list(items)
    rest = f" and {len(items) - 4:,} more" if len(items) > 4 else ""
    return ", ".join(map(quoted, items[:4])) + rest


def counted(count: int, noun: str) -> str:
    """Return "1 path" or "1,200 paths"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size(count: float) -> str:
    """Write a number of bytes in decimal units."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def figure(value: float | None) -> str:
    """Write a figure to three digits."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if 999.5 <= value < 1e9 else f"{value:.3g}"


def place(path: object, line: int | None = None, counted_in: str = "line") -> str:
    """Name a file, or a line of it, at the head of a message."""
    return printable(path) + (f", {counted_in} {line}" if line else "")


def read_text(path: Path, max_mb: int, warnings: list[str]) -> str:
    """Read a text file in any usual encoding; every line then ends in "\\n".

    An encoding that the file does not mark is a guess, and adds a warning.
    """
    return decode(read_bytes(path, max_mb), path, warnings)


def decode(data: bytes, path: Path, warnings: list[str]) -> str:
    """As `read_text`, for bytes that came from `path`."""
    for signature, kind in _BINARY_SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{place(path)}: this is {kind}, not text; save it as a text file")
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{place(path)}: broken {encoding} at byte {error.start}") from None
        text, encoding = _decode_legacy(data)
        line = len(data[: error.start + 1].splitlines())
        example = re.search(r"\w{0,30}[^\x00-\x7f]\w*", text)
        warnings.append(
            f"{place(path, line)}: not UTF-8, so read as {encoding}, which gives "
            f"{quoted(example[0] if example else '')}; if that is wrong, save the file as UTF-8"
        )
    text = text.replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def read_bytes(path: Path, max_mb: int) -> bytes:
    max_bytes = max_mb * 1_000_000
    try:
        if path.stat().st_size <= max_bytes:
            with path.open("rb") as file:
                data = file.read(max_bytes + 1)  # a pipe has no size to check beforehand
            if len(data) <= max_bytes:
                return data
    except FileNotFoundError:
        raise InputError(f"{place(path)}: no such file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{place(path)}: cannot be read: {printable(cause)}") from None
    raise InputError(f"{place(path)}: larger than the limit of {max_mb} MB for such a file")


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode_legacy(data: bytes) -> tuple[str, str]:
    """Return the text of bytes that are not UTF-8, and the encoding's name."""
    text = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[\x80-\ud7ff]", text)) >= len(stray.findall(text)):
        text = stray.sub(
            lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text
        )
        return text, "UTF-8 mixed with cp1252"
    encoding = _likeliest_code_page(data)
    return data.decode(encoding, "replace"), encoding


def _likeliest_code_page(data: bytes) -> str:
    # Lone accents are too little for detection, and nearly always Western.
    if not re.search(rb"[\x80-\xff]{3}|([\x81-\x9f][\x40-\xfc]){2}", data):
        return "cp1252"
    words = re.findall(rb"[\x40-\x7f]{0,30}[\x80-\xff][\x40-\xff]*", data[:1_000_000])
    sample = b" ".join(dict.fromkeys(words))
    # A few host names mislead statistics, so first see whether they are words of one script.
    for encoding, word in _WORDS_BY_CODE_PAGE.items():
        foreign = re.findall(r"[^\x00-\x7f]+", sample.decode(encoding, "replace"))
        if all(re.fullmatch(word, text) for text in foreign):
            return encoding
    from charset_normalizer import from_bytes  # slow to import and seldom needed

    guess = from_bytes(sample).best()
    return guess.encoding if guess else "cp1252"
