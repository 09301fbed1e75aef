"""`dmt-cli review` in a process of its own, and a real browser on it."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--enable-unsafe-swiftshader",  # WebGL without a graphics card.
]
CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)


@contextmanager
def serving(output, *options):
    """The page's address. The server is killed at the end."""
    command = [sys.executable, "-m", "dmt_cli", "review", output, "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.kill()


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        yield browser
        browser.close()


def wait_for(page, item):
    page.wait_for_selector(f'#pictures:not(.stale)[data-item="{item}"]', timeout=120_000)
