"""Writes report.html and figures/."""

import base64
import io
from collections.abc import Iterable
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from distkkf.files import atomic_file, write_text
from distkkf.study.report.style import Chart, paper_style
from distkkf.text import printable

REPORT, FIGURES = "report.html", "figures"


def write_page(folder: Path, template: str, charts: Iterable[Chart], **content: object) -> None:
    """`charts` must be lazy, so that each is drawn in the paper's style."""
    with paper_style():
        images = [(chart, _save(chart, folder / FIGURES)) for chart in charts]
    pages = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["printable"] = printable
    write_text(folder / REPORT, pages.get_template(template).render(images=images, **content))


def _save(chart: Chart, folder: Path) -> str:
    """Write the chart's PDF, and return its SVG in base 64."""
    figure, svg = chart.figure, io.BytesIO()
    if layout := figure.get_layout_engine():
        # Laying out costs more than drawing, so do it once for both formats.
        layout.execute(figure)
        figure.set_layout_engine(None)
    folder.mkdir(exist_ok=True)
    with atomic_file(folder / f"{chart.name}.pdf") as file:
        figure.savefig(file, format="pdf", dpi=300, metadata={"CreationDate": None})
    figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    return base64.b64encode(svg.getvalue()).decode()
