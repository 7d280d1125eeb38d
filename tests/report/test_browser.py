"""Every kind of report in a real browser, wide and narrow, and the replay against messages.csv."""

import csv
import os
import re
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from animate_slot import animate
from browser import NoBrowserError, chromium
from PIL import Image
from running import flags, line, mesh_delays, run_in, simulate, write_wide

from distkkf.cli import main
from distkkf.report import replay

pytestmark = pytest.mark.slow
MARKUP = "</script><img src=x onerror=alert(1)>"
MEASURE = """() => ({
    spare_px: document.documentElement.clientWidth - document.documentElement.scrollWidth,
    drawn_px: [...document.images].map(image => image.naturalWidth && image.clientWidth),
    text_px: Math.min(...[...document.querySelectorAll("dd, h2")].map(text => text.clientWidth)),
})"""
MARKS = """marks => marks.map(mark => {
    const box = mark.getBBox();
    return [mark.textContent, box.x + box.width / 2, box.y + box.height / 2, mark.style.fill];
})"""


@pytest.fixture
def browser():
    """Where DISTKKF_NEEDS_BROWSER is set, the lack of one is a failure."""
    try:
        with chromium() as started:
            yield started
    except NoBrowserError as error:
        if os.environ.get("DISTKKF_NEEDS_BROWSER"):
            raise
        pytest.skip(str(error))


@pytest.fixture
def opened(browser):
    """Opens a folder's report with no network. An error of its script fails the test."""
    complaints = []

    def open_report(folder, width_px=1280):
        page = browser.new_page(viewport={"width": width_px, "height": 800}, offline=True)
        page.on("pageerror", complaints.append)
        page.on("console", lambda message: complaints.append(message.text))
        page.goto((folder / "report.html").as_uri())
        return page

    yield open_report
    assert complaints == []


def rows_of(file):
    return list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))


def marks(page, kind):
    """Return the tooltip, the centre and the fill of each."""
    return page.locator(f"#replay-map .{kind}").evaluate_all(MARKS)


def move_to(page, share):
    """Click the slider, and return its value."""
    slider = page.locator("#replay-time")
    box = slider.bounding_box()
    slider.click(position={"x": share * box["width"], "y": box["height"] / 2})
    return float(slider.input_value())


def tooltip(row):
    details = f"{row['purpose']}, round {row['round']}, attempt {row['attempt']}"
    return f"{row['source']} → {row['target']}: {details}"


@pytest.fixture(scope="module")
def lossy(tmp_path_factory, request):
    """Four agents in a row, with equal latencies. Each talks to all, so messages cross routers."""
    folder = tmp_path_factory.mktemp("lossy")
    graph = nx.relabel_nodes(line(5, 5, 5), {"d": MARKUP})
    nx.set_node_attributes(graph, {name: (at, at % 2) for at, name in enumerate(graph)}, "pos")
    settings = {"links.loss": 0.1, "consensus.neighbours": "complete", "consensus.rounds": 8}
    settings["links.medium"] = getattr(request, "param", "wired")
    logs = {"output.message_slots": [1], "output.convergence_slots": [1], "output.report": True}
    simulate(graph, slots=2, probing__paths=5, **settings, **logs).save(folder)
    return folder


@pytest.mark.parametrize(
    ("lossy", "width_px"), [("broadcast", 360), ("wired", 1280)], indirect=["lossy"]
)
def test_what_the_replay_draws_is_what_messages_csv_says(opened, lossy, width_px):
    page = opened(lossy, width_px)
    rows = rows_of(lossy / "messages.csv")
    rounds = rows_of(lossy / "convergence.csv")
    names = ["a", "b", "c", MARKUP]
    centres = np.array([mark[1:3] for mark in marks(page, "agent")])
    checked = 0
    colours = set()
    for share in 0.1, 0.25, 0.4, 0.55, 0.7:
        now_ms = move_to(page, share)
        drawn = marks(page, "message")
        unclaimed = Counter(text for text, *_ in drawn)
        for row in rows:
            sent_ms = float(row["sent_ms"])
            if row["dropped"] == "1" or not sent_ms <= now_ms < float(row["arrived_ms"]):
                continue
            source, target = names.index(row["source"]), names.index(row["target"])
            passed = (now_ms - sent_ms) / (float(row["arrived_ms"]) - sent_ms)
            along = source + passed * (target - source)
            expected = [np.interp(along, range(4), centres[:, axis]) for axis in (0, 1)]
            places = [place for text, *place, _ in drawn if text == tooltip(row)]
            assert min(np.hypot(*np.subtract(places, expected).T)) < 4  # it keeps to one side
            unclaimed[tooltip(row)] -= 1
            checked += 1
        # The others are on their way to a drop, which is at most three hops off.
        doomed = [row for row in rows if row["dropped"] == "1" and float(row["sent_ms"]) <= now_ms]
        recent = Counter(tooltip(row) for row in doomed if float(row["sent_ms"]) > now_ms - 16)
        assert min(unclaimed.values(), default=0) >= 0 and not unclaimed - recent
        crosses = [int(re.search(r": (\d+) dropped", text)[1]) for text, *_ in marks(page, "drop")]
        assert sum(crosses) + unclaimed.total() == len(doomed)

        for agent, (text, _, _, fill) in zip(names, marks(page, "agent"), strict=True):
            ended = [r for r in rounds if r["agent"] == agent and float(r["time_ms"]) <= now_ms]
            if ended:
                shown_ms = float(re.search(r": (\S+) ms from the reference", text)[1])
                assert shown_ms == pytest.approx(float(ended[-1]["deviation_ms"]), rel=0.01)
                colours.add(fill)
            else:
                assert text.endswith("no estimate on record yet")
    assert checked > 10 and len(colours) > 2

    page.keyboard.press("End")
    assert not marks(page, "message")
    drops = Counter((row["drop_from"], row["drop_to"]) for row in rows if row["dropped"] == "1")
    expected = {f"{a} → {b}: {count} dropped by loss" for (a, b), count in drops.items()}
    assert {text for text, *_ in marks(page, "drop")} == expected
    assert page.locator("img[src=x]").count() == 0
    assert page.evaluate(MEASURE)["spare_px"] >= 0


def test_the_replay_works_from_the_keyboard(opened, lossy):
    page = opened(lossy)
    slider, button = page.locator("#replay-time"), page.locator("#replay-play")
    button.focus()
    page.keyboard.press("Enter")
    page.locator("#replay-clock", has_not_text=re.compile("^0 ms")).wait_for()
    assert button.text_content() == "Pause"
    page.keyboard.press("Tab")
    page.keyboard.press("Space")
    assert button.text_content() == "Play"
    paused_ms = float(slider.input_value())
    page.keyboard.press("ArrowRight")
    assert float(slider.input_value()) == pytest.approx(
        paused_ms + float(slider.get_attribute("step"))
    )
    page.keyboard.press("Home")
    assert not marks(page, "stalled")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")  # go to the stall
    start_ms = float(re.search(r"ms, from (\S+) ms", page.text_content("#replay-remarks"))[1])
    assert float(slider.input_value()) == pytest.approx(start_ms, abs=1)
    links = re.findall(
        r"on the link (.+?) → (.+?)(?= and |;)", page.text_content("#replay-remarks")
    )
    centres = {text.rpartition(": ")[0]: place for text, *place, _ in marks(page, "agent")}
    ends = np.array([centres[name] for link in links for name in link])
    [(_, *middle, _)] = marks(page, "stalled")
    assert middle == pytest.approx((ends.min(axis=0) + ends.max(axis=0)) / 2, abs=1)


def test_a_replay_says_when_it_shows_a_part(opened, tmp_path, monkeypatch):
    logs = {"output.message_slots": [0, 1], "output.report": True, "consensus.rounds": 20}
    result = simulate(line(1, 2), slots=2, **logs)
    result.save(tmp_path / "whole")
    page = opened(tmp_path / "whole")
    assert "only" not in page.text_content("#replay-remarks").lower()
    page.select_option("#replay-slot", "slot 1")
    assert page.text_content("#replay-remarks").startswith("In slot 1,")
    monkeypatch.setattr(replay, "MOST_MESSAGES", 30)
    result.save(tmp_path / "part")
    said = opened(tmp_path / "part").text_content("#replay-remarks")
    assert f"only a part of the slot: 30 of its {result.slots['messages'][0]} messages" in said
    assert "Only 1 of the 2 logged slots" in said


def test_on_mpi_the_replay_goes_by_steps(opened, tmp_path):
    logs = {"output.message_slots": "[0]", "output.report": "true", "consensus.rounds": 6}
    run_in(tmp_path, 2, slots=1, **logs)
    page = opened(tmp_path)
    rows = rows_of(tmp_path / "messages.csv")
    seen = set()
    for step in range(int(float(page.get_attribute("#replay-time", "max")))):
        page.fill("#replay-time", str(step + 0.5))
        seen |= {text for text, *_ in marks(page, "message")}
    assert seen == set(map(tooltip, rows))


def test_reports_fit_the_window_and_show_their_figures(opened, tmp_path):
    hosts = ["東京", "a-host-with-a-very-long-name.in-some-region.example.org", "c"]
    delays = write_wide(tmp_path / "delays.csv", *mesh_delays(44, hosts))
    short = flags({"model.fit": "none", "slots": 2})
    commands = {
        "run": ["run", delays, *flags({"output.message_slots": "[43]"})],
        "lossy": ["run", delays, *short, *flags({"links.loss": 0.2})],
        "sweep": ["sweep", delays, "--vary", "links.loss=0,0.1", *short],
        "compare": ["compare", delays, "--seeds", "1", *short],
        "predict": ["predict", delays],
        "side by side": ["report", str(tmp_path / "run"), str(tmp_path / "lossy")],
    }
    for name, words in commands.items():
        assert main([*words, "--out", str(tmp_path / name)]) == 0
        for width_px in 360, 1400:
            found = opened(tmp_path / name, width_px).evaluate(MEASURE)
            assert found["spare_px"] >= 0, name
            assert min(found["drawn_px"]) >= 560, name  # below that, its labels cannot be read
            assert found["text_px"] >= 280, name


def test_the_script_makes_an_animation(tmp_path):
    try:
        animate(tmp_path / "slot.gif", 4)
    except NoBrowserError as error:
        pytest.skip(str(error))
    with Image.open(tmp_path / "slot.gif") as animation:
        assert animation.n_frames == 4  # equal frames would be merged
