import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.report.reader import Reader


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def read(browser):
    """Opens a report offline. The test fails if the page logs anything, or asks for anything."""
    readers = []

    def opened(path, **options):
        readers.append(Reader(browser, path, **options))
        return readers[-1]

    yield opened
    for reader in readers:
        reader.page.context.close()
    assert [event for reader in readers for event in reader.events] == []
