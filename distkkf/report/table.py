"""A table for people: in a terminal, or in LaTeX. The page's template writes it as HTML."""

import re
import unicodedata
from typing import NamedTuple

from rich.cells import cell_len

from distkkf.support.text import printable

Line = tuple[str, str]  # a topic and a sentence; or no topic, and a command

_WIDEST_CELL = 48
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_IN_LATEX = {  # the characters that cannot stand for themselves
    **{char: f"\\{char}" for char in "#$%&_{}"},
    **{char: rf"\texttt{{\symbol{{{ord(char)}}}}}" for char in '\\^~<>|"`'},
    **{chr(code): rf"$\{name}$" for code, name in enumerate(_GREEK.split(), ord("α"))},
    **{"π": r"$\pi$", "ρ": r"$\rho$", "σ": r"$\sigma$", "τ": r"$\tau$", "ω": r"$\omega$"},
    **{"±": r"$\pm$", "×": r"$\times$", "²": "$^2$"},
    **{"[": "{[}", "*": "{*}"},  # at the start of a row, the line break before would take these
}
_ACCENT_COMMANDS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
_ACCENTED_LETTER = re.compile(f"[A-Za-z][{''.join(_ACCENT_COMMANDS)}]")
# \@nodocument is \relax once a document has begun.
_PREAMBLE = r"""% \input this file in a document, or compile it by itself.
\expandafter\ifx\csname @nodocument\endcsname\relax \let\distkkfend\relax \else
  \documentclass{article} \usepackage[papersize={WIDTHmm,420mm}, margin=1cm]{geometry}
  \pagestyle{empty} \begin{document} \noindent \def\distkkfend{\end{document}} \fi
"""
_ON_FLOATS = "% This table spans pages, so do not put it in a float.\n"
_BETWEEN_PARTS = "\\par\\bigskip\\noindent\n"
_ROWS_ON_A_PAGE = 35  # what fits on a page of a 12 pt article
_A3_WIDTH_MM = 297
_WIDEST_PAPER_MM = 5000  # TeX has no much larger length
_CHARACTER_MM = 2.4  # a generous mean at 10 pt


class Table(NamedTuple):
    """Headings and rows of finished text, to be printed or typeset."""

    headings: list[str]
    rows: list[list[str]]
    text_columns: int  # the rest hold numbers

    def without_blank_columns(self) -> "Table":
        columns = zip(*self.rows, strict=True)
        kept = [at for at, cells in enumerate(columns) if any(cells)]
        headings = [self.headings[at] for at in kept]
        rows = [[row[at] for at in kept] for row in self.rows]
        text_columns = sum(at < self.text_columns for at in kept)
        return Table(headings, rows, text_columns)

    def aligned(self) -> list[str]:
        """Return the lines for a terminal. Rich's own table would cut figures short to fit."""
        columns = []
        for at, cells in enumerate(zip(self.headings, *self.rows, strict=True)):
            texts = [_shortened(printable(cell)) for cell in cells]
            width = max(map(cell_len, texts))
            is_text = at < self.text_columns
            columns.append([_padded(text, width, to_left=is_text) for text in texts])
        return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]

    def latex(self) -> str:
        """Return the text of table.tex, which needs no package and holds only ASCII.

        LaTeX cannot break a tabular, so a long table is several, each with the headings.
        """
        starts = range(0, max(len(self.rows), 1), _ROWS_ON_A_PAGE)
        parts = [self._tabular(self.rows[start : start + _ROWS_ON_A_PAGE]) for start in starts]
        remark = _ON_FLOATS if len(parts) > 1 else ""
        preamble = _PREAMBLE.replace("WIDTH", str(self._paper_width_mm()))
        return preamble + remark + _BETWEEN_PARTS.join(parts) + "\\distkkfend\n"

    def _tabular(self, rows: list[list[str]]) -> str:
        columns = "l" * self.text_columns + "r" * (len(self.headings) - self.text_columns)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
            _latex_row(self.headings),
            r"\hline",
            *map(_latex_row, rows),
            r"\hline",
            r"\end{tabular}%",
        ]
        return "\n".join(lines) + "\n"

    def _paper_width_mm(self) -> int:
        """The width of A3, or more if the columns may need it."""
        columns = zip(self.headings, *self.rows, strict=True)
        characters = sum(max(map(len, cells)) + 2 for cells in columns)
        return min(max(_A3_WIDTH_MM, round(_CHARACTER_MM * characters)), _WIDEST_PAPER_MM)


def _latex_row(cells: list[str]) -> str:
    return " & ".join(map(_as_latex, cells)) + r" \\"


def _padded(text: str, width: int, to_left: bool) -> str:
    """Like str.ljust and str.rjust, but a character may take two of the terminal's cells."""
    gap = " " * (width - cell_len(text))
    return text + gap if to_left else gap + text


def _shortened(text: str) -> str:
    if len(text) <= _WIDEST_CELL:
        return text
    kept = _WIDEST_CELL // 2
    return f"{text[: kept - 1]}…{text[-kept:]}"


def _as_latex(text: str) -> str:
    latex = "".join(map(_character_as_latex, printable(text)))
    return re.sub("-(?=-)", "-{}", latex)  # two hyphens would become a dash


def _character_as_latex(char: str) -> str:
    if char in _IN_LATEX:
        return _IN_LATEX[char]
    if char.isascii():
        return char
    parts = unicodedata.normalize("NFD", char)
    if _ACCENTED_LETTER.fullmatch(parts):
        letter, accent = parts[0], parts[1]
        return rf"\{_ACCENT_COMMANDS[accent]}{{{letter}}}"
    # LaTeX's default fonts lack it, so it is written as its Python escape, as in a figure.
    return _as_latex(ascii(char)[1:-1])
