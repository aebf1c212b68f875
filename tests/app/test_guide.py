"""Each page of the guide runs as it is written, and prints the output that it shows.

A page works in a copy of the first example folder that it names. Its fenced blocks count by their language:

- `sh` blocks run in order, in one shell. One must fail if the output below it shows an error.
- A `toml`, `python` or `r` block that begins with `# NAME` is that file. Any other `toml` block is part of study.toml.
- Each line of a `text` block must be printed once the `sh` block above it has begun. `…` stands for any words.
- In a `text varies` block, which shows noisy totals, any number stands for any other.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from support.data import ROOT
from support.system import only_unix

PAGES = [path for path in sorted((ROOT / "docs" / "guide").glob("*.md")) if "```sh\n" in path.read_text("utf-8")]
MARK = "-- the next block --"


def plain(text):
    """Return the text without what differs between runs: spacing, fingerprints and ids."""
    return re.sub(r"\b[0-9a-f]{12,}\b|\b[0-9a-f]{5}(-[0-9a-f]{5}){7}\b", "HEX", " ".join(text.split()))


def unprinted(shown, printed):
    """Return the lines of `shown` that are no whole line of `printed`."""
    lines = [plain(line) for line in printed.splitlines()]
    patterns = {line: ".*".join(map(re.escape, re.split(" ?… ?", plain(line)))) for line in shown.splitlines() if line}
    return [line for line, pattern in patterns.items() if not any(re.fullmatch(pattern, each) for each in lines)]


def prepare(page):
    """Write the page's files into the current folder, and return each block of commands with its shown output."""
    shutil.copytree(ROOT / re.search(r"copy of `(examples/\w+)`", page)[1], ".", dirs_exist_ok=True)
    plan = {line.partition("#")[0].strip() for line in Path("study.toml").read_text().splitlines()}
    steps = []
    for language, text in re.findall(r"^```([\w ]+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "sh":
            steps.append([text, ""])
        elif language == "text":
            steps[-1][1] += text
        elif language == "text varies":
            steps[-1][1] += re.sub(r"\d+(\.\d+)?", "…", text)
        elif name := re.match(r"# (\S+)\n", text):
            Path(name[1]).write_text(text)
        elif language == "toml":
            assert set(text.splitlines()) <= plan
    return steps


def install_the_r_package(monkeypatch):
    needed = "library(generics); library(jsonlite); library(processx)"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", needed], capture_output=True).returncode:
        pytest.skip("R is not installed, with generics, jsonlite and processx")
    Path("library").mkdir()
    subprocess.run(["R", "CMD", "INSTALL", "--library=library", ROOT / "r"], capture_output=True, check=True)
    monkeypatch.setenv("R_LIBS", str(Path("library").resolve()))
    monkeypatch.setenv("LC_ALL", "C.UTF-8")


def run(script):
    """Run the script in a shell, stop what it leaves running, and return all that was printed."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    log = Path("printed.log")
    with log.open("a") as out:
        shell = subprocess.Popen(["bash", "-ec", script], env=environment, stdout=out, stderr=out, process_group=0)
    try:
        assert shell.wait() == 0, log.read_text("utf-8")
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return log.read_text("utf-8")


@pytest.mark.slow
@only_unix
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_the_page_prints_what_it_shows(path, monkeypatch):
    steps = prepare(path.read_text("utf-8"))
    if any("Rscript" in text for text, _ in steps):
        install_the_r_package(monkeypatch)
    commands = [f"if {text}then exit 1; fi\n" if "Error:" in shown else text for text, shown in steps]
    printed = run("".join(f"echo '{MARK}'\n{text}" for text in commands)).split(MARK)[1:]
    assert [line for i, (_, shown) in enumerate(steps) for line in unprinted(shown, "".join(printed[i:]))] == []


def test_only_spacing_ids_and_elided_words_may_differ():
    printed = "Question 0123456789ab is open.\nage   0.523  0.025\n"
    assert unprinted("Question 9b3f8bd20dbc is …\n\nage 0.523 0.025", printed) == []
    assert unprinted("age 0.524 0.025\nage 0.523", printed) == ["age 0.524 0.025", "age 0.523"]
