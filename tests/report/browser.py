"""Opens a page in headless Chromium, and reads the document that it built."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",  # the page must open offline
]


class Document(HTMLParser):
    def __init__(self, html):
        super().__init__()
        #: Each element as (tag, attributes, pieces of text), in the order of the page.
        self.elements, self._open = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes), []))
        if tag not in ("meta", "img"):
            self._open.append(self.elements[-1])

    def handle_endtag(self, tag):
        self._open.pop()

    def handle_data(self, data):
        for _, _, pieces in self._open:
            pieces.append(data.replace("\N{NO-BREAK SPACE}", " "))

    def texts(self, wanted):
        return ["".join(pieces).strip() for tag, _, pieces in self.elements if tag == wanted]

    def attribute(self, name):
        return [attributes[name] for _, attributes, _ in self.elements if name in attributes]


def open_page(page, profile):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("install Chromium to open the reports in a browser")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *_FLAGS, *as_root, f"--user-data-dir={profile}", "--dump-dom"]
    shown = subprocess.run([*command, page.as_uri()], capture_output=True, check=True, timeout=120)
    return Document(shown.stdout.decode())
