"""A table for people: in a terminal, or in LaTeX. The page's template writes it as HTML."""

import re
import unicodedata
from typing import NamedTuple

from rich.cells import cell_len

from distkkf.text import printable

_WIDEST_CELL = 48
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_IN_LATEX = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    **{char: rf"\texttt{{\symbol{{{ord(char)}}}}}" for char in '\\^~<>|"`'},
    **{chr(code): rf"$\{name}$" for code, name in enumerate(_GREEK.split(), ord("α"))},
    **{"π": r"$\pi$", "ρ": r"$\rho$", "σ": r"$\sigma$", "τ": r"$\tau$", "ω": r"$\omega$"},
    **{"±": r"$\pm$", "×": r"$\times$", "²": "$^2$", "[": "{[}", "*": "{*}"},
}
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0303\u0308\u030a\u030c\u0327]")
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
# \@nodocument is \relax once a document has begun.
_LATEX = r"""% \input this file in a document, or compile it by itself.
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
    headings: list[str]
    rows: list[list[str]]
    text_columns: int  # the rest hold numbers

    def without_blank_columns(self) -> "Table":
        kept = [at for at, column in enumerate(zip(*self.rows, strict=True)) if any(column)]
        headings, *rows = ([row[at] for at in kept] for row in (self.headings, *self.rows))
        return Table(headings, rows, sum(at < self.text_columns for at in kept))

    def aligned(self) -> list[str]:
        """Rich's own table would cut figures short to fit a narrow terminal or a pipe."""
        columns = []
        for at, cells in enumerate(zip(self.headings, *self.rows, strict=True)):
            texts = [_shortened(printable(cell)) for cell in cells]
            width = max(map(cell_len, texts))
            gaps = [(text, " " * (width - cell_len(text))) for text in texts]
            columns.append([t + gap if at < self.text_columns else gap + t for t, gap in gaps])
        return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]

    def latex(self) -> str:
        """The table needs no package, and holds only ASCII.

        LaTeX cannot break a tabular, so a long table is several, each with the headings.
        """
        starts = range(0, max(len(self.rows), 1), _ROWS_ON_A_PAGE)
        parts = [self._tabular(self.rows[start : start + _ROWS_ON_A_PAGE]) for start in starts]
        remark = _ON_FLOATS if len(parts) > 1 else ""
        preamble = _LATEX.replace("WIDTH", str(self._paper_width_mm()))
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


def _shortened(text: str) -> str:
    kept = _WIDEST_CELL // 2
    return text if len(text) <= _WIDEST_CELL else f"{text[: kept - 1]}…{text[-kept:]}"


def _as_latex(text: str) -> str:
    """What LaTeX's default fonts lack is written as its escape, as in a figure."""

    def written(char: str) -> str:
        if char in _IN_LATEX or char.isascii():
            return _IN_LATEX.get(char, char)
        if _ACCENTED.fullmatch(parts := unicodedata.normalize("NFD", char)):
            return rf"\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
        return _as_latex(ascii(char)[1:-1])

    # Two hyphens would become a dash.
    return re.sub("-(?=-)", "-{}", "".join(map(written, printable(text))))
