"""Every kind of report, in a real browser, wide and narrow."""

import json
import os
import re
import shutil
import subprocess

import pytest
from running import flags, mesh_delays, write_wide

from distkkf.cli import main

# Chrome comes first: on GitHub's machines, Chromium has no usable sandbox.
NAMES = "google-chrome", "chromium", "chromium-browser"
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
OFFLINE = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files"
)
# A report may run no script, so a page around it does the measuring.
FRAME = '<iframe src="{}/report.html" style="width: {}px; height: 800px; border: 0"></iframe>'
MEASURING = """<pre id="found"></pre><script>onload = () => {
  found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, root = page.documentElement;
    return {
      spare_px: root.clientWidth - root.scrollWidth,
      drawn_px: [...page.images].map(image => image.naturalWidth && image.clientWidth),
      text_px: Math.min(...[...page.querySelectorAll("dd, h2")].map(text => text.clientWidth)),
    };
  }));
}</script>"""


@pytest.mark.skipif(not BROWSER, reason="there is no Chromium or Chrome on the PATH")
@pytest.mark.slow
def test_reports_fit_the_window_and_show_their_figures(tmp_path):
    hosts = ["東京", "a-host-with-a-very-long-name.in-some-region.example.org", "c"]
    delays = write_wide(tmp_path / "delays.csv", *mesh_delays(44, hosts))
    commands = {
        "run": [delays],
        "sweep": [delays, "--vary", "links.loss=0,0.1", *flags({"model.fit": "none", "slots": 2})],
        "compare": [delays, "--seeds", "1", *flags({"model.fit": "none", "slots": 2})],
        "predict": [delays],
    }
    for name, words in commands.items():
        assert main([name, *words, "--out", str(tmp_path / name)]) == 0
    frames = [(name, width_px) for name in commands for width_px in (360, 1400)]
    page = tmp_path / "all.html"
    page.write_text("".join(FRAME.format(*frame) for frame in frames) + MEASURING)
    as_root = ["--no-sandbox"] * (os.geteuid() == 0)  # it does not start otherwise
    line = [BROWSER, *OFFLINE.split(), *as_root, f"--user-data-dir={tmp_path}/profile"]
    shown = subprocess.run(
        [*line, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=240
    )
    measured = json.loads(re.search('id="found">(.*?)<', shown.stdout)[1])
    for frame, found in zip(frames, measured, strict=True):
        assert found["spare_px"] >= 0, frame
        assert min(found["drawn_px"]) >= 560, frame  # below that, its labels cannot be read
        assert found["text_px"] >= 280, frame
