"""Real Chromium, from PATH. Every page also fails its test on a script error or a policy breach."""

import shutil
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.cluster import PATIENCE_S

QUIET_FLAGS = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]


def file_server(port, directory):
    return [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", directory, str(port)]


# Not for the whole session: Playwright runs an event loop, beside which async tests cannot start.
@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("the explorer's tests need `chromium` on PATH")
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_FLAGS)


@pytest.fixture
def page(browser):
    complaints = []

    def note_error(message):
        # The browser reports each 404 and refused connection, which the page expects and handles.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            complaints.append(message.text)

    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE_S * 1000)
        page = context.new_page()
        page.on("console", note_error)
        page.on("pageerror", lambda error: complaints.append(error.stack))
        yield page
    assert complaints == []
