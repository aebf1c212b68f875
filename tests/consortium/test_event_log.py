"""--log, at a coordinator and at a site."""

import json
import re
from pathlib import Path

import pytest

from support.consortium import Group

CELL = "Müller-1957"


def events(path):
    return [json.loads(line) for line in Path(path).read_text("utf-8").splitlines()]


def spoil(path):
    lines = Path(path).read_text("utf-8").splitlines()
    lines[5] = ",".join([CELL, *lines[5].split(",")[1:]])
    Path(path).write_text("\n".join(lines), "utf-8")


def test_a_study_logs_its_steps_and_never_a_bad_cell(lab, cli):
    plan = 'sites = ["a", "b", "c"]\ncolumns = ["x1", "x2"]\n'
    Path("a.csv").write_text("x1,x2\n" + "".join(f"{i % 17}.25,{i % 7}.5\n" for i in range(90)))
    Path("b.csv").write_text(Path("a.csv").read_text())
    spoil("b.csv")
    lab.coordinator(plan, "--log", "coordinator.log", "--log-format", "json")
    cli(*lab.client_arguments("a", "--no-wait", "--log", "a.log"), status=75)
    assert CELL in cli(*lab.client_arguments("b", "--log", "b.log", "--log-format", "json"), status=1).err
    assert re.search(r"(?m)^\d{4}-\S+ INFO sent study='\w+' kind='join' round=0$", Path("a.log").read_text())
    started, stopped = events("b.log")
    assert started["command"] == "client"
    assert stopped == {"time": stopped["time"], "level": "ERROR", "event": "stopped", "cause": "DataError"}
    assert [(each["kind"], each["sender"]) for each in events("coordinator.log") if each["event"] == "entry"] == [
        ("charter", "the coordinator"),
        ("join", "a"),
    ]


@pytest.mark.slow
def test_a_consortium_site_logs_a_question_that_a_bad_cell_stops_and_not_the_cell(lab, cli):
    group = Group(lab).enrol()
    spoil("a.csv")
    question = group.put({"model": {"formula": "x1 ~ x2"}})
    flags = lab.client_arguments("a", "--no-wait", "--log", "a.log", "--log-format", "json")
    client = lab.start(*flags)
    client.wait(60)
    assert CELL in client.err
    assert [each["study"] for each in events("a.log") if each["level"] == "WARNING"] == [question]
    assert "1957" not in json.dumps([each | {"time": "", "study": ""} for each in events("a.log")])
