"""Starts Chromium through Playwright, for the report's tests and the README's animation."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Error, sync_playwright

NAMES = "google-chrome", "chromium", "chromium-browser"
OFFLINE = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


class NoBrowserError(Exception):
    """There is no Chromium or Chrome that starts."""


@contextmanager
def chromium() -> Iterator[Browser]:
    """Yield the browser that is on the PATH, or else Playwright's own."""
    with sync_playwright() as playwright:
        program = next(filter(None, map(shutil.which, NAMES)), playwright.chromium.executable_path)
        if not Path(program).exists():
            raise NoBrowserError("there is no Chromium or Chrome; scripts/setup-chromium gets one")
        try:
            browser = playwright.chromium.launch(executable_path=program, args=OFFLINE.split())
        except Error as error:  # as where it lacks a library, or only stands for a snap
            raise NoBrowserError(f"{program} does not start: {error.message}") from None
        try:
            yield browser
        finally:
            browser.close()
