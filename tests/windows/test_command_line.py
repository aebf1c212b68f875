"""Arguments, advice, output and the prompt."""

import io
import json
import os
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

from gramfed.cli import site
from gramfed_core.errors import StudyError
from gramfed_core.plan import read_plan
from gramfed_core.portable import flag
from support.data import write_sites
from support.system import IS_WINDOWS, only_unix, only_windows

VALUES = ["2O.5", "x:<5=NUMBER", "not known", "*", "-9 9", "a,b", "@a", "it's", "a&b|c^", "$null$", "`n", "“so”", "5 %"]
VALUES += ["%PATH%", 'say "a&b"', "C:\\my files\\", "C:\\a", "(none)", "a;b", "it’s $5", ""]
ECHO = "import json, sys; print(json.dumps(sys.argv[1:]))"


def values_in(arguments):
    words = iter(arguments)
    return [word.partition("=")[2] if "=" in word else next(words) for word in words]


@pytest.mark.parametrize(
    ("value", "advice"),
    [
        ("2O.5", "--missing 2O.5"),
        ("-9", '--missing="-9"'),
        ("<5", '--missing "<5"'),
        ("it's", '--missing "it\'s"'),
        ("$null$", "--missing \"$null$\" (in PowerShell: --missing '$null$')"),
        ("%a%", '--missing ""%"a"%"" (in PowerShell: --missing \'%a%\')'),
        ('5"', '--missing "5""" (in PowerShell, write it last and after --%)'),
    ],
)
def test_advice_on_windows(as_windows, value, advice):
    assert flag("--missing", value) == advice


@only_unix
def test_advice_reaches_the_program_through_sh():
    line = " ".join([shlex.join([sys.executable, "-c", ECHO]), *(flag("--v", value) for value in VALUES)])
    assert values_in(json.loads(subprocess.check_output(line, shell=True))) == VALUES


@only_windows
def test_advice_reaches_the_program_through_cmd():
    Path("echo.py").write_text(ECHO)
    line = " ".join(flag("--v", value).partition(" (in PowerShell")[0] for value in VALUES)
    assert values_in(json.loads(subprocess.check_output(f'"{sys.executable}" echo.py {line}', shell=True))) == VALUES


@pytest.mark.skipif(not shutil.which("pwsh"), reason="PowerShell is not installed")
def test_advice_reaches_the_program_through_powershell(as_windows):
    values = [value for value in VALUES if '"' not in value]
    advice = (flag("--v", value).partition(" (in PowerShell: ") for value in values)
    line = " ".join(own[:-1] or common for common, _, own in advice)
    Path("run.ps1").write_text(f"& '{sys.executable}' -c '{ECHO}' {line}", "utf-8")
    assert values_in(json.loads(subprocess.check_output(["pwsh", "-NoProfile", "-File", "run.ps1"]))) == values


def test_the_readers_advice_is_quoted_for_windows(as_windows, cli):
    Path("a.csv").write_text("x,y\n" + "1,2\n" * 30 + "not known,3\n")
    Path("x.toml").write_text('columns = ["x"]')
    Path("z.toml").write_text('columns = ["z z"]')
    assert '--missing "not known"' in cli("local", "--data=a.csv", "--plan=x.toml", status=1).err
    assert '--rename "LOCAL=z z"' in cli("local", "--data=a.csv", "--plan=z.toml", status=1).err


def test_a_star_is_expanded_only_in_a_list_of_paths(as_windows, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("click.core.os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    write_sites(tmp_path, "ab")
    Path("c.csv").write_text("x,y\n1,2\n2,5\n*,3\n4,4\n")
    assert cli("local", "--data", "c.csv", "--missing", "*", "--json").json["n"] == 3
    sizes = [cli("local", f"--data={name}.csv", f"--out=[1]{name}", "--json").json["n"] for name in "ab"]
    assert cli("analyze", "[1]*", "--json").json["n"] == sum(sizes)
    assert "none*" in cli("analyze", "none*", status=1).err
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert cli("local", "--data", "~/a.csv", "--json").json["n"] == sizes[0]


def test_a_draft_goes_to_a_new_file_as_utf_8(cli):
    Path("a.csv").write_text("Größe,体重\n" + "".join(f"{i}.5,{i * i}.5\n" for i in range(30)), "utf-8")
    output = cli("plan", "a.csv", "--out", "plans/my plan.toml")
    path = Path("plans/my plan.toml")
    assert not output.out and f"gramfed coordinator {flag('--plan', path)}" in output.err
    assert path.read_text("utf-8") == cli("plan", "a.csv").out and "体重" in repr(read_plan(path))
    path.write_text("# edited")
    assert "exists already" in cli("plan", "a.csv", "--out", path, status=1).err
    assert path.read_text() == "# edited"


def test_redirected_output_is_utf_8_in_any_locale(lab, monkeypatch):
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    Path("a.csv").write_text("Größe,体重\n1,2\n2,5\n4,4\n", "utf-8")
    process = lab.start("local", "--data=a.csv", env={"PYTHONUTF8": "0"} | ({} if IS_WINDOWS else {"LC_ALL": "C"}))
    assert "Größe" in process.ends().out and "体重" in process.out


class Keyboard(io.StringIO):
    def isatty(self):
        return True

    def kbhit(self):
        return self.tell() < len("y\n")

    def getwch(self):
        return self.read(1)


@pytest.mark.parametrize("answer", ["n", "y"])
def test_what_was_typed_early_confirms_no_fingerprint_on_windows(monkeypatch, answer):
    keyboard = Keyboard(f"y\n{answer}\n")
    monkeypatch.setattr(site, "sys", types.SimpleNamespace(platform="win32", stdin=keyboard))
    monkeypatch.setitem(sys.modules, "msvcrt", keyboard)
    if answer == "y":
        site._confirm("12345")
    else:
        with pytest.raises(StudyError, match="not confirmed"):
            site._confirm("12345")
    assert not keyboard.read()
