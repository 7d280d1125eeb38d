"""Measures a run's report: its size, and the processor time to write it and to open it.

python scripts/time_report.py DIR...
"""

import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import psutil
from browser import chromium

from distkkf.report.run_page import write_run_report
from distkkf.results.folder import REPORT, Folder
from distkkf.results.run import read_run

REPEATS = 3
# The second frame begins only when the first, with every figure decoded, has been painted.
PAINTED = """async () => {
    await Promise.all([...document.images].map(image => image.decode()));
    await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)));
}"""


def writing_s(result: Path, out: Path) -> float:
    record = read_run(result)
    began_s = time.process_time()
    write_run_report(record, Folder(out))
    return time.process_time() - began_s


def browsers_s() -> float:
    """The processor time of all the browser's processes, which other load hardly changes."""
    return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))


def opening_s(report: Path) -> float:
    with chromium() as browser:
        page = browser.new_page()
        began_s = browsers_s()
        page.goto(report.as_uri())
        page.evaluate(PAINTED)
        return browsers_s() - began_s


if __name__ == "__main__":
    for result in map(Path, sys.argv[1:]):
        with TemporaryDirectory() as folder:
            report = Path(folder) / REPORT
            write_s = median(writing_s(result, report.parent) for _ in range(REPEATS))
            open_s = median(opening_s(report) for _ in range(REPEATS))
            size_mb = report.stat().st_size / 1e6
        print(f"{result}: {size_mb:.2f} MB, {write_s:.2f} s to write, {open_s:.2f} s to open")
