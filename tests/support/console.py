"""A clinician's workbook, and a plain client that fills in the console's forms as a browser without script would."""

import csv
import html
import re
import time
from html.parser import HTMLParser
from urllib.parse import urljoin

import openpyxl

from lab import wait_for
from support.data import HOSPITALS

PLAN = """
name = "Blood pressure (synthetic data)"
sites = ["north", "central", "south"]

[levels]
smoking = ["never", "former", "current"]
readmitted = ["no", "yes"]

[column]
age = { label = "Age", unit = "years", range = [18, 110] }
sbp = { label = "Systolic pressure", unit = "mmHg" }

[[model]]
name = "pressure"
formula = "sbp ~ age + bmi + smoking"

[[model]]
name = "readmission"
formula = "readmitted ~ age + sbp"
family = "binomial"
"""
_HEADER = ["Patient no.", "Age (years)", "Body mass index", "Systolic BP", "Smoker?", "Readmitted within 30 days"]
_SMOKING = {"never": "Never", "former": "Ex-smoker", "current": "Current smoker"}


def workbook(path):
    """north.csv with a title, a clinician's own names and spellings, and -9 for missing. Returns the true rows."""
    with (HOSPITALS / "north.csv").open() as file:
        rows = list(csv.DictReader(file))
    book = openpyxl.Workbook()
    book.active.append(["Hypertension clinic, audit of 2026"])
    book.active.append([])
    book.active.append(_HEADER)
    for i, row in enumerate(rows):
        row |= {name: "" for name, step in (("bmi", 37), ("age", 91), ("readmitted", 113)) if i % step == 4}
        numbers = [float(row[name] or -9) for name in ("age", "bmi", "sbp")]
        book.active.append([f"N-{1000 + i}", *numbers, _SMOKING.get(row["smoking"]), row["readmitted"].title() or -9])
    book.save(path)
    return rows


def start(lab, *flags):
    """The process, and the address that it prints."""
    process = lab.start("console", "--no-browser", *flags).says("Leave this window open")
    [address] = process.out.splitlines()
    return process, address


class _Forms(HTMLParser):
    """Each form's address, the values that it would send, and its buttons."""

    def __init__(self):
        super().__init__()
        self.forms, self._open, self._name = [], None, None

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "form":
            self.forms.append((given["action"], {}, {}))
        elif tag in ("select", "textarea"):
            self._name, self._open = given["name"], tag
            self.forms[-1][1].update({self._name: ""} if tag == "textarea" else {})
        elif tag == "option" and ("selected" in given or self._name not in self.forms[-1][1]):
            self.forms[-1][1][self._name] = given["value"]
        elif tag == "input" and given.get("type") != "file" and "name" in given:
            if given.get("type") != "checkbox" or "checked" in given:
                self.forms[-1][1][given["name"]] = given.get("value", "on" * ("checked" in given))
        elif tag == "button" and given.get("type") != "button":
            self._name, self._open = given, tag

    def handle_data(self, text):
        if self._open == "textarea":
            self.forms[-1][1][self._name] = text
        elif self._open == "button":
            form = self.forms[0 if "form" in self._name else -1]  # the form of the remedies is a page's first
            form[2][text] = {self._name["name"]: self._name["value"]} if "name" in self._name else {}

    def handle_endtag(self, tag):
        self._open = None


class Visitor:
    """`client` is an httpx client that follows redirects and keeps cookies."""

    def __init__(self, client, address):
        self.client = client
        self.response = client.get(address)

    @property
    def text(self):
        return " ".join(html.unescape(re.sub(r"<[^>]*>", "", self.response.text)).split())

    def go(self, address):
        self.response = self.client.get(urljoin(str(self.response.url), address))
        return self

    def follow(self, words):
        return self.go(html.unescape(re.search(rf'href="([^"]*)"[^>]*>{re.escape(words)}', self.response.text)[1]))

    def form(self, button):
        parser = _Forms()
        parser.feed(self.response.text)
        found = [(action, values | buttons[button]) for action, values, buttons in parser.forms if button in buttons]
        assert found, self.text
        return found[0]

    def press(self, button, values=None, **files):
        action, given = self.form(button)
        files = {name: (path.name, path.read_bytes()) for name, path in files.items()}
        address = urljoin(str(self.response.url), action)
        self.response = self.client.post(address, data=given | (values or {}), files=files or None)
        return self

    def awaits(self, words):
        wait_for(lambda: words in self.go("").text or time.sleep(0.1))
        return self

    def trust(self):
        return self.press("Save and check again", {"trust": "on"})

    def prepare(self, invitation, data):
        """From the first page to what would leave, taking every suggestion."""
        self.press("Open the invitation", invitation=invitation).follow("Next").press("Use this file", file=data)
        return self.follow("Next").press("Save, and check the values").press("Save, and see what would leave")
