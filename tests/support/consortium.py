"""A consortium with a real coordinator, whose sites run in this process, one visit at a time."""

import contextlib
import io
import json
import sqlite3
import time

import numpy as np

import gramfed
from gramfed.operations.client import ClientOptions
from gramfed.operations.membership import RowLocations, serve
from gramfed.operations.sources import open_rows
from gramfed.render.progress import Narrator
from gramfed_client.sources import ReadOptions
from gramfed_core.invitation import read_invitation
from lab import write_csv

AUTO = 'approve = "auto"\ncolumns = ["x1", "x2", "x3", "x4"]\ndaily_questions = 1000\n'
TRUST = AUTO + 'trust = "members"\n'


def rows(seed, n=120):
    return np.random.default_rng(seed).normal(size=(n, 4))


def least_squares(table, y, *xs):
    design = np.column_stack([np.ones(len(table)), table[:, list(xs)]])
    return np.linalg.lstsq(design, table[:, y])[0]


class Group:
    def __init__(self, lab, sites="abc", policy=AUTO, codebook="", analysts=("analyst",)):
        self.lab, self.sites, self.folder = lab, list(sites), lab.folder
        self.rows, self.databases = {}, set()
        plan = f"sites = {json.dumps(self.sites)}\n{codebook}"
        self.coordinator = lab.coordinator(plan, "--consortium", "--analysts", ",".join(analysts))
        for site in sites:
            self.prepare(site, policy)
        self.nets = {name: self.connect(name) for name in analysts}
        self.net = self.nets[analysts[0]]

    def connect(self, name):
        return gramfed.connect(self.lab.invitation(name), self.folder / f"{name}.home")

    def prepare(self, site, policy=AUTO):
        (self.folder / f"{site}.home").mkdir(exist_ok=True)
        (self.folder / f"{site}.batches").mkdir(exist_ok=True)
        (self.folder / f"{site}.home" / "policy.toml").write_text(policy)
        self.write(site, rows(ord(site)))

    def write(self, site, table):
        self.rows[site] = table
        write_csv(self.folder / f"{site}.csv", table)

    def move_to_sqlite(self, site):
        with contextlib.closing(sqlite3.connect(self.folder / f"{site}.sqlite")) as db, db:
            db.execute("CREATE TABLE visits (x1 REAL, x2 REAL, x3 REAL, x4 REAL)")
            db.executemany("INSERT INTO visits VALUES (?, ?, ?, ?)", self.rows[site].tolist())
        self.databases.add(site)

    def pooled(self, sites=None):
        return np.vstack([self.rows[site] for site in sites or self.sites])

    def visit(self, site, **options):
        """As `gramfed client --no-wait`. Returns what it said."""
        paths = {kind: self.folder / f"{site}.{kind}" for kind in ("home", "out", "csv", "batches")}
        client = ClientOptions(read_invitation(self.lab.invitation(site)), paths["home"], wait=False, **options)
        data, flags = paths["csv"], ReadOptions()
        if site in self.databases:
            data, flags = data.with_suffix(".sqlite"), ReadOptions(table="visits")
        source = RowLocations([data], paths["batches"], lambda at: open_rows(at, flags, None, remote=False), "")
        with contextlib.redirect_stderr(io.StringIO()) as said, contextlib.suppress(gramfed.WaitingError):
            serve(client, source, Narrator())
        return said.getvalue()

    def enrol(self):
        for site in self.sites * 2:
            self.visit(site)
        return self

    def go_online(self):
        """Start each site as a process that stays."""
        clients = {site: self.lab.client(site, "--batches", f"{site}.batches") for site in self.sites}
        for client in clients.values():
            client.says("ready for questions")
        time.sleep(0.5)
        return clients

    def put(self, plan, net=None, **options):
        """Returns the open question's id."""
        net = net or self.net
        try:
            net.ask(plan, wait=False, **options)
        except gramfed.WaitingError:
            return net.questions()[-1]["id"]
        raise AssertionError("It was answered at once.")

    def answer(self, plan, sites=None, **options):
        question = self.put(plan, **options)
        return self.finish(question, sites)

    def finish(self, question, sites=None):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            for site in sites or self.sites:
                self.visit(site)
            with contextlib.suppress(gramfed.WaitingError):
                return self.net.fetch(question, wait=False)
        raise AssertionError("It is stuck.")
