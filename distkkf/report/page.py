"""Writes report.html and figures/."""

import base64
import hashlib
import io
from collections.abc import Iterable, Iterator
from importlib.resources import files
from typing import NamedTuple

from distkkf.report.html import render
from distkkf.report.style import Chart, Style, freeze_layout, paper_style
from distkkf.results.folder import REPORT, Folder, figure_file

Part = Chart | str  # a sentence stands in for a figure that would be flat


class _Image(NamedTuple):
    """A chart as the page shows it."""

    title: str
    caption: str
    file: str
    width_in: float
    svg: str  # in base 64


def named(charts: Iterable[Chart]) -> Iterator[tuple[str, Part]]:
    return ((chart.name, chart) for chart in charts)


def write_page(
    folder: Folder,
    template: str,
    parts: Iterable[tuple[str, Part]],
    style: Style | None = None,
    script: str | None = None,
    **content: object,
) -> None:
    """Fill a template with `content` and the named parts, and write it beside the charts' PDFs.

    `parts` must be a generator, so that each chart is made here, in the paper's style. `script`
    names the one file of templates/ that the page may run.
    """
    outputs = {}
    images: dict[str, _Image | str] = {}
    with paper_style(style):
        for name, part in parts:
            assert name not in images, f"two figures are named {name}"
            if isinstance(part, str):
                images[name] = part
                continue
            pdf, svg = _draw(part)
            file = figure_file(name)
            outputs[file] = pdf
            images[name] = _Image(part.title, part.caption, file, part.figure.get_figwidth(), svg)
    code = (files("distkkf.report") / "templates" / script).read_text("utf-8") if script else ""
    digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
    page = render(template, images=images, script=code, script_digest=digest, **content)
    outputs[REPORT] = page.encode()
    outdated = [name for name in folder.report_parts() if name not in outputs]
    folder.write(outputs, outdated=outdated)


def _draw(chart: Chart) -> tuple[bytes, str]:
    """Return the chart's PDF, and its SVG in base 64."""
    figure = chart.figure
    freeze_layout(figure)
    pdf = io.BytesIO()
    svg = io.BytesIO()
    # Without a date, the same result gives the same bytes.
    figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    return pdf.getvalue(), base64.b64encode(svg.getvalue()).decode()
