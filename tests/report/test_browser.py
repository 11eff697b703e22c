"""The page as a browser sees it. A second page on the same local server frames it and reports what it finds."""

import html
import json
import os
import re
import shutil
import subprocess
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

MARKUP = """"'><img src=planted.png><script>document.title='run'</script>$\\frac{$ {{7*7}} 東"""
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --dump-dom"
)
PROBE = """<!DOCTYPE html><meta charset="utf-8"><link rel="icon" href="data:,"><pre id="found"></pre><script>
function inspect(page) {
  const all = (selector) => [...page.querySelectorAll(selector)];
  document.getElementById("found").textContent = JSON.stringify({
    title: page.title,
    first: page.querySelector("main > :first-child").innerText,
    text: page.body.innerText,
    widths: all("img").map((image) => image.naturalWidth),
    scripts: all("script").length,
    addresses: all("[src], [href]").map((element) => element.getAttribute("src") ?? element.getAttribute("href"))
      .filter((address) => !address.startsWith("data:") && !page.getElementById(address.slice(1))),
    suspect: page.querySelector("#suspects td").textContent.trim(),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}
</script><iframe src="report.html" width="1000" onload="inspect(this.contentDocument)"></iframe>"""


@pytest.fixture(scope="module")
def seen(freeway, tmp_path_factory):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH, so the report is not tested in a browser")
    folder, requests = tmp_path_factory.mktemp("page"), []
    freeway(faults=True, name=lambda label: label + MARKUP, warnings=[f"`{MARKUP}`"]).save(folder)
    (folder / "probe.html").write_text(PROBE)

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *args):
            super().__init__(*args, directory=folder)

        def log_message(self, *_):
            requests.append(self.path)

    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            address = f"http://127.0.0.1:{server.server_port}/probe.html"
            run = subprocess.run([browser, *flags, address], capture_output=True, check=True, timeout=120)
        finally:
            server.shutdown()
    found = re.search(r'<pre id="found">(.*?)</pre>', run.stdout.decode(), re.DOTALL)[1]
    return json.loads(html.unescape(found)) | {"requests": requests}


def test_the_verdict_comes_first(seen):
    assert re.match(
        r"Did it converge\?.*Does it predict the counts\?.*What cannot be known\?", seen["first"], re.DOTALL
    )
    assert seen["overflow"] <= 0


def test_every_image_decodes(seen):
    assert seen["widths"] == [1300] * 14


def test_the_page_asks_for_nothing_else(seen):
    assert seen["addresses"] == []
    assert seen["requests"] == ["/probe.html", "/report.html"]


def test_markup_in_ids_and_warnings_stays_text(seen):
    assert (seen["scripts"], seen["title"]) == (0, "OD demand estimate (svi)")
    assert seen["suspect"] == f"L2{MARKUP}"
    assert f"Warnings\n{MARKUP}" in seen["text"]
