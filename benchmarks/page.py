"""The status page on a large installation, and what it costs the stations."""

import itertools
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from threading import Event

from benchmarks import load
from benchmarks.harness import Figures, Scope, collector
from benchmarks.journals import receive
from datalogd.protocols.ldep import LDEPFactory
from datalogd.protocols.sixnet import SixnetFactory
from tests.support.processes import free_port, scratch
from tests.web.browser import open_browser

_DRAW = """
    const [count, done] = arguments, began = performance.now();
    location.hash = 'stream=1&last=all';
    (function wait() {
        if (!document.getElementById('caption').textContent.startsWith(count))
            return setTimeout(wait, 5);
        requestAnimationFrame(() => done(performance.now() - began));
    })();
"""


def run(plan):
    """10,000 streams, and a day of one-second records that were stored one by one"""
    streams, day = plan.size((10_000, 86_400), (100, 1000))
    seconds, figures = plan.size(5, 0.2), Figures()
    with Scope() as outer:
        journal = scratch(outer) / "journal"
        receive(
            journal, LDEPFactory, ([load.ldep_message(1, n)] for n in range(day)), 1
        )
        reports = [load.sixnet_message(station, 0) for station in range(streams)]
        receive(journal, SixnetFactory, [reports], day)
        browser = open_browser(outer, scratch(outer))
        for _ in range(plan.rounds):
            with Scope() as scope:
                web = free_port()
                daemon, port = collector(scope, page=web)
                shutil.copytree(journal, daemon.data)
                daemon.start()
                figures.add("list of streams, first, ms", _get(web, "/api/streams"))
                figures.add("list of streams, later, ms", _get(web, "/api/streams"))
                browser.get(f"http://127.0.0.1:{web}/")
                time.sleep(plan.size(1, 0.2))
                drawn = browser.execute_async_script(_DRAW, f"{day:,}")
                figures.add("the day drawn in Chromium, first, ms", drawn)
                browser.get("about:blank")
                _acknowledgements(figures, load.connect(scope, port), web, seconds)
    figures.print()


def _get(port, path):
    began, link = time.perf_counter(), HTTPConnection("127.0.0.1", port, timeout=60)
    link.request("GET", path)
    with link.getresponse() as response:
        if not response.read() or response.status != 200:
            raise RuntimeError(f"{path} gave {response.status}")
    link.close()
    return 1000 * (time.perf_counter() - began)


def _acknowledgements(figures, link, web, seconds):
    """One station's waits: alone, and beside plots and lists fetched without pause."""
    indexes, stop = itertools.count(1), Event()

    def measure(name):
        waits, deadline = [], time.perf_counter() + seconds
        while (began := time.perf_counter()) < deadline:
            link.sendall(load.sixnet_message(1, next(indexes)))
            load.sixnet_reply(link.recv(100))
            waits.append(1000 * (time.perf_counter() - began))
            time.sleep(0.005)
        waits.sort()
        figures.add(f"acknowledgement {name}, median ms", waits[len(waits) // 2])
        figures.add(
            f"acknowledgement {name}, 99th percentile ms", waits[len(waits) * 99 // 100]
        )

    def fetch(path):
        while not stop.is_set():
            _get(web, path)

    measure("alone")
    with ThreadPoolExecutor() as pool:
        fetching = pool.map(fetch, ["/api/streams/1/series", "/api/streams"])
        try:
            measure("beside requests")
        finally:
            stop.set()
        list(fetching)
