"""What all figures share: their size, type, colours and labels."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.rcsetup
import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text

from distkkf.support.errors import InputError, suggest
from distkkf.support.text import place, printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#8c8c8c")
BLUE, RED, GREEN, PINK, ORANGE, SKY, INK, GREY = COLOURS
FURTHER_COLOURS = ("#8c510a", "#6a3d9a", "#7a8b00")

PURPOSE_COLOURS = {
    "values": BLUE,
    "roll-call": GREEN,
    "stopping": ORANGE,
    "acknowledgement": "#b0b0b0",
    "membership": PINK,
    "state": SKY,
}

Style = Mapping[Any, Any]  # Matplotlib's settings

_WIDTH_IN = 7.0  # both columns of a journal page
_LEAST_WIDTH_IN = 2.5
_MOST_WIDTH_IN = 40.0
_WIDE_IN = 5.0  # from here, two panels fit side by side
_LEGEND_CHARACTERS_PER_IN = 16.5
_LEGEND_ROW_IN = 0.15
_PLUGINS_SOURCE = re.compile(r"[^\s,]+:(?=[A-Za-z_]\w*(,|$))")  # before the name of a class
_NO_VALUE = "#d0d0d0"
_FONT = "DejaVu Sans"  # comes with Matplotlib, so figures look the same everywhere
_REGULAR = 400  # a font's weight
_SETTINGS: dict[Any, Any] = {
    "figure.figsize": (_WIDTH_IN, 3.0),  # each figure has its own height
    "axes.prop_cycle": matplotlib.rcsetup.cycler(
        color=[BLUE, RED, GREEN, PINK, ORANGE, SKY, INK, *FURTHER_COLOURS]
    ),
    "font.family": _FONT,
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "legend.frameon": False,
    "image.aspect": "auto",
    "image.interpolation": "none",
    "image.composite_image": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "distkkf",  # the same result gives the same bytes
}
# A user's name is drawn as it is spelt, and never parsed as a formula or by LaTeX.
_NAMES_STAY_TEXT: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
}
_OWN_LAYOUT: dict[Any, Any] = {"figure.autolayout": False, "figure.constrained_layout.use": False}


@dataclass(frozen=True)
class Chart:
    """A figure of a report, with the title and the caption that the page gives it."""

    name: str  # of its file, without the suffix
    title: str
    caption: str
    figure: Figure


def users_style(name: str | None, width_in: float | None) -> Style:
    """Read a Matplotlib style, from a file or by its name, and give it a width."""
    style: dict[Any, Any] = {}
    if name and Path(name).is_file():
        try:
            style |= matplotlib.rc_params_from_file(name, True, use_default_template=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{place(name)}: it is no Matplotlib style: {error}") from None
    elif name in matplotlib.style.library:
        style |= matplotlib.style.library[name]
    elif name is not None:
        hint = suggest(name, matplotlib.style.library)
        raise InputError(f"--style: {place(name)} is neither a file nor a Matplotlib style{hint}")
    if width_in is not None:
        if not _LEAST_WIDTH_IN <= width_in <= _MOST_WIDTH_IN:
            widths = f"from {_LEAST_WIDTH_IN:g} to {_MOST_WIDTH_IN:g}"
            raise InputError(f"--width: expected inches, {widths}")
        style["figure.figsize"] = (width_in, 3.0)
    return style


@contextmanager
def paper_style(style: Style | None = None) -> Iterator[None]:
    """Draw and save within this. The caller's Matplotlib settings neither apply nor change."""
    with matplotlib.style.context([_SETTINGS, dict(style or {})], after_reset=True):
        # A cropped figure would not have the width that was asked for.
        matplotlib.rcParams.update(_NAMES_STAY_TEXT | {"savefig.bbox": None})
        matplotlib.rcParams.update(_OWN_LAYOUT)
        families = matplotlib.rcParams["font.family"]
        matplotlib.rcParams["font.family"] = list(dict.fromkeys([*families, _FONT]))
        yield


def figure_width_in() -> float:
    return matplotlib.rcParams["figure.figsize"][0]


def panels_across() -> int:
    """How many panels fit side by side."""
    return 2 if figure_width_in() >= _WIDE_IN else 1


def colour_cycle() -> list[Any]:
    return matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [INK])


def new_figure(height_in: float) -> Figure:
    return Figure((figure_width_in(), height_in), layout="constrained")


def freeze_layout(figure: Figure) -> None:
    """Lay the figure out for good. That costs more than drawing, so all formats share it."""
    _add_fonts(figure)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)  # with "none", each save would first draw it in vain


def map_colours(name: str) -> Colormap:
    """Return a colour map in which NaN is grey. PDF viewers would smear a transparent cell."""
    return matplotlib.colormaps[name].with_extremes(bad=_NO_VALUE)


def deviation_colours(shades: int) -> list[str]:
    """Return colours from light, which is near the reference, to dark."""
    colours = matplotlib.colormaps["magma_r"]
    return [to_hex(colours(0.03 + 0.85 * at / (shades - 1))) for at in range(shades)]


def legend_above(axes: Axes) -> None:
    columns = 7 if panels_across() > 1 else 2
    axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0.2, columnspacing=1
    )


def add_legend(
    figure: Figure, samples: Sequence[Artist], labels: Sequence[str], title: str | None = None
) -> None:
    """Put a legend above the panels, and make the figure taller by its rows."""
    line_characters = _LEGEND_CHARACTERS_PER_IN * figure_width_in()
    for rows in range(1, len(labels) + 1):
        columns = [labels[at : at + rows] for at in range(0, len(labels), rows)]
        if sum(max(map(len, column)) + 9 for column in columns) <= line_characters:
            break
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_IN * (0.5 + rows + bool(title)))
    legend = figure.legend(
        samples,
        ["-"] * len(labels),
        title=title,
        loc="outside upper center",
        ncols=math.ceil(len(labels) / rows),
        handlelength=2.6,
        columnspacing=1.2,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # given earlier, a label that starts with "_" would be dropped


def legend_name(name: str, most_characters: int) -> str:
    """As `plot_label`, and a plug-in goes by its class: "mine.py:Coca" is "Coca"."""
    return plot_label(_PLUGINS_SOURCE.sub("", name), most_characters)


def plot_label(name: object, most_characters: int = 24) -> str:
    """Make a user's name fit to draw: short, with escapes for what no font here has."""
    text = "".join(char if _family_with(char) else ascii(char)[1:-1] for char in printable(name))
    if len(text) <= most_characters:
        return text
    kept = (most_characters - 1) // 2  # similar names differ at the start or at the end
    return f"{text[:kept]}…{text[-kept:]}"


def _add_fonts(figure: Figure) -> None:
    """Give all text the further fonts that the figure's names need."""
    texts = figure.findobj(Text)
    characters = {char for text in texts for char in text.get_text()}
    needed = {_family_with(char) or _FONT for char in characters}
    families = sorted(needed - {_FONT})
    if families:
        for text in texts:
            text.set_fontfamily([*matplotlib.rcParams["font.family"], *families])


@cache
def _family_with(char: str) -> str | None:
    """Return a font family that has the character, if any has."""
    for family, file in _fonts_by_preference():
        with suppress(OSError, RuntimeError):  # it was removed, or cannot be read
            if get_font(file).get_char_index(ord(char)):
                return family
    return None


def _fonts_by_preference() -> list[tuple[str, str]]:
    """Each font's family and file: the usual one, and then TrueType, which a PDF embeds best."""
    installed = [
        font
        for font in fontManager.ttflist
        if font.weight == _REGULAR
        and not font.fname.startswith(matplotlib.get_data_path())  # those are for formulas
    ]
    installed.sort(key=lambda font: (not font.fname.endswith(".ttf"), font.name, font.fname))
    usual_file = findfont(FontProperties(family=[_FONT]))
    return [(_FONT, usual_file), *((font.name, font.fname) for font in installed)]
