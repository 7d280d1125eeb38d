"""Writes report.html and figures/."""

import base64
import io
from collections.abc import Iterable

from jinja2 import Environment, PackageLoader, StrictUndefined

from distkkf.report.style import Chart, Style, freeze_layout, paper_style
from distkkf.results.folder import REPORT, Folder, figure_file
from distkkf.support.text import printable


def write_page(
    folder: Folder,
    template: str,
    charts: Iterable[Chart],
    style: Style | None = None,
    **content: object,
) -> None:
    """Fill a template with `content` and the charts, and write it beside the charts' PDFs.

    `charts` must be a generator, so that each chart is made here, in the paper's style.
    """
    files = {}
    images = []
    with paper_style(style):
        for chart in charts:
            pdf, svg = _draw(chart)
            file = figure_file(chart.name)
            files[file] = pdf
            images.append((chart, file, svg))
    page = _templates().get_template(template).render(images=images, **content)
    files[REPORT] = page.encode()
    outdated = [name for name in folder.report_parts() if name not in files]
    folder.write(files, outdated=outdated)


def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["printable"] = printable
    return templates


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
