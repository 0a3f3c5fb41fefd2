"""Reading what a notebook would show."""

import base64
import html
import re
import shlex
import warnings
from html.parser import HTMLParser

TAGS = {"div", "table", "tr", "th", "td", "img"}


class Page(HTMLParser):
    """An object's display, which must not warn, or hold a tag that came from the user's text."""

    def __init__(self, shown):
        super().__init__()
        self.texts, self.cautions, self.rows, self.pictures = [], [], [], []
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            self.html = shown._repr_html_()
        self.feed(self.html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        assert tag in TAGS and set(attributes) <= {"class", "style", "src", "alt"}
        self.in_cell = tag in ("th", "td")
        self.in_caution = "border-left" in attributes.get("style", "")
        if tag == "tr":
            self.rows.append([])
        if tag == "img":
            self.pictures.append(base64.b64decode(attributes["src"].split("base64,")[1]))

    def handle_data(self, data):
        self.texts.append(data)
        if self.in_cell:
            self.rows[-1].append(data)
        if self.in_caution:
            self.cautions.append(data)


def command_text(report):
    return html.unescape(re.search("<pre><code>(.*?)</code>", report.read_text("utf-8"), re.S)[1])


def command_in(report):
    return shlex.split(command_text(report))
