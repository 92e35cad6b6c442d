"""Headless Chromium, which downloads nothing and calls nobody."""

import os

from tests.support.processes import require_program, scratch, unavailable

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
]


def open_browser(case, downloads):
    """A driver that is quit after the test, and saves files in `downloads`."""
    browser, driver = require_program("chromium"), require_program("chromedriver")
    try:
        from selenium import webdriver
    except ImportError:
        unavailable("selenium is not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in [*FLAGS, f"--user-data-dir={scratch(case)}"]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.add_experimental_option(
        "prefs", {"download.default_directory": str(downloads)}
    )
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    # Given the driver's path, selenium does not run its manager, which goes online.
    page = webdriver.Chrome(options, webdriver.ChromeService(driver))
    case.addCleanup(page.quit)
    page.set_window_size(1280, 900)
    return page
