"""Makes the README's animation, by playing the replay of a real run's report in a browser.

python scripts/animate_slot.py [FILE.gif]
"""

import io
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from browser import chromium
from PIL import Image

import distkkf

ROOT = Path(__file__).parents[1]
SETTINGS = {"slots": 1, "links.loss": 0.03, "consensus.tolerance_ms": 0.1}
FRAMES = 150
FRAME_MS = 70
LAST_FRAME_MS = 1500
WIDTH_PX = 800
# The caption and the buttons would mean nothing in a picture.
HIDE = "#replay figcaption, #replay p, #replay button, #replay select"
MOVE = """(slider, share) => {
    slider.value = share * slider.max;
    slider.dispatchEvent(new Event("input"));
}"""


def frames_of(report: Path, count: int) -> list[Image.Image]:
    with chromium() as browser:
        page = browser.new_page(viewport={"width": WIDTH_PX, "height": 900})
        page.goto(report.as_uri())
        page.locator(HIDE).evaluate_all("all => all.forEach(one => one.style.display = 'none')")
        page.locator("#replay").evaluate("replay => replay.style.padding = '4px 12px'")
        frames = []
        for number in range(count):
            page.locator("#replay-time").evaluate(MOVE, number / (count - 1))
            frames.append(Image.open(io.BytesIO(page.locator("#replay").screenshot())))
    return [frame.convert("RGB") for frame in frames]


def animate(file: Path, count: int = FRAMES) -> None:
    scenario = distkkf.load_scenario(ROOT / "scenarios" / "abilene.toml", SETTINGS)
    with TemporaryDirectory() as folder:
        distkkf.run(scenario).save(folder)
        frames = frames_of(Path(folder) / "report.html", count)
    # With one palette for all, a frame stores only what has changed.
    samples = frames[:: max(1, count // 10)]
    sheet = Image.new("RGB", (frames[0].width, frames[0].height * len(samples)))
    for at, frame in enumerate(samples):
        sheet.paste(frame, (0, at * frame.height))
    palette = sheet.quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations_ms = [FRAME_MS] * (count - 1) + [LAST_FRAME_MS]
    first.save(file, save_all=True, append_images=rest, duration=durations_ms, loop=0)


if __name__ == "__main__":
    animate(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "docs" / "figures" / "slot.gif")
