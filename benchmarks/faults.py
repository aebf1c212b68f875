"""Seeded studies under random SIGKILLs and cut connections, on loopback. Each must end with the right result.

A killed process is started again with the same command. The seed fixes the data, the plan and the draws of
faults; where they fall also depends on timing. Every study and the whole run have a time limit.
"""

import argparse
import contextlib
import io
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import gramfed
from gramfed.operations.verify import verify
from gramfed_core.errors import StudyError
from lab import Lab, Process, free_port, wait_for, write_csv
from relay import Relay

STUDY_SECONDS = 120
_TAGS = ("", "from gramfed_core import limits; limits.TAGGED_BYTES = 0")  # the coordinator alone decides
_MODEL = '[[model]]\nformula = "x1 ~ x2 + x3"\nerrors = "hc0"\n'


def _is_right(folder: Path, sites: list[str], rows: np.ndarray, with_model: bool) -> bool:
    """Say whether the coordinator and every site have the result that NumPy gives on the pooled rows."""
    result = verify(folder / "study").result
    right = result.n == len(rows) and np.allclose(result.covariance, np.cov(rows.T), rtol=0, atol=1e-12)
    if with_model:
        x = np.column_stack([np.ones(len(rows)), rows[:, 1:3]])
        influence = np.linalg.pinv(x) * (rows[:, 0] - x @ np.linalg.lstsq(x, rows[:, 0])[0])
        right &= np.allclose(result.models["main"].vcov, influence @ influence.T, rtol=1e-8, atol=1e-14)
    return bool(right) and all(gramfed.load(folder / f"{site}.out").moments == result.moments for site in sites)


def _under_faults(
    commands: dict[str, Callable[[], Process]],
    relay: Relay,
    draw: random.Random,
    staying: Collection[str] = (),
    is_settled: Callable[[], bool] = lambda: True,
) -> Counter[str]:
    """Run some commands while faults strike, by the clock and after lines of progress, so that they fall inside steps.

    It ends when all but the `staying` processes have, and those have settled.
    """
    counts: Counter[str] = Counter()
    running = {name: start() for name, start in commands.items()}
    faults, deadline = draw.randint(2, 6) * (2 if staying else 1), time.monotonic() + STUDY_SECONDS
    said, due, heard = "", time.monotonic() + draw.uniform(0.2, 4), False
    while alive := [name for name, process in running.items() if process.poll() is None]:
        if any(process.returncode for process in running.values()) or (set(alive) <= set(staying) and is_settled()):
            break
        if time.monotonic() > deadline:
            return counts + Counter(stuck=1)
        now = "".join(process.err for process in running.values())
        said, heard = now, now != said
        if faults and (time.monotonic() > due or (heard and draw.random() < 0.25)):
            time.sleep(draw.uniform(0, 0.03))
            faults, due = faults - 1, time.monotonic() + draw.uniform(0.2, 4)
            victim = draw.choice(["the link", *alive, *(["coordinator"] if "coordinator" in alive else [])])
            if victim == "the link":
                relay.cut()
            else:
                running[victim].stop()
                running[victim] = commands[victim]()
                counts["coordinator kills" if victim == "coordinator" else "client kills"] += 1
        time.sleep(0.005)
    return counts + Counter(failed=any(process.returncode for process in running.values()))


def study(seed: int, folder: Path) -> Counter[str]:
    draw, port = random.Random(seed), free_port()
    dropouts, with_model, width = draw.random() < 0.4, draw.random() < 0.5, draw.choice([3, 3, 12, 60])
    sites = [f"s{i}" for i in range(3 + dropouts)]
    parts = [np.random.default_rng([seed, i]).normal(i, 1, (200 + 7 * i, width)) for i in range(len(sites))]
    columns = [f"x{i + 1}" for i in range(width)]
    budgets = [2 ** draw.uniform(8, 19) for _ in range(draw.randint(0, 8))]  # of the first connections, in bytes
    with Lab(folder) as lab, Relay(port, lambda: budgets.pop() if budgets else float("inf")) as relay:
        for site, rows in zip(sites, parts, strict=True):
            write_csv(folder / f"{site}.csv", rows)
        flags = ("--listen", f"127.0.0.1:{port}", "--address", f"127.0.0.1:{relay.port}")
        plan = f"sites = {sites}\ncolumns = {columns}\ndropouts = {int(dropouts)}\n" + _MODEL * with_model
        first = [lab.coordinator(plan, *flags, prelude=_TAGS[seed % 2])]
        commands = {site: lambda site=site: lab.client(site, *["--trust-members"] * with_model) for site in sites}
        commands["coordinator"] = lambda: (
            first.pop() if first else lab.start("coordinator", *flags, prelude=_TAGS[seed % 2])
        )
        counts = _under_faults(commands, relay, draw) + Counter(cuts=relay.cuts)
        counts["failed"] |= any("Traceback" in process.err for process in lab.processes)
    if not counts["stuck"] and not counts["failed"]:
        counts["right" if _is_right(folder, sites, np.vstack(parts), with_model) else "wrong"] += 1
    return counts


def _is_answer(folder: Path, rows: np.ndarray, name: str, sites: list[str]) -> bool:
    """Say whether the analyst, the coordinator and every site have the right answer to a question."""
    answer = gramfed.load(folder / name)
    places = [int(column[1:]) - 1 for column in answer.columns]
    x = np.column_stack([np.ones(len(rows)), rows[:, places[1:]]])
    influence = np.linalg.pinv(x) * (rows[:, places[0]] - x @ np.linalg.lstsq(x, rows[:, places[0]])[0])
    others = [gramfed.load(folder / f"{site}.out" / str(answer.study_id)) for site in sites]
    others.append(verify(folder / "study" / "questions" / str(answer.study_id))[0])
    return (
        answer.n == len(rows)
        and np.allclose(answer.covariance, np.cov(rows[:, places].T), rtol=0, atol=1e-12)
        and (not answer.models or np.allclose(answer.models["main"].vcov, influence @ influence.T, 1e-8, 1e-14))
        and all(other.moments == answer.moments for other in others)
    )


def consortium(seed: int, folder: Path) -> Counter[str]:
    """Run a consortium under faults, with three questions open at once. The analyst's commands are killed too."""
    draw, port = random.Random(seed), free_port()
    dropouts, width = draw.random() < 0.4, draw.choice([4, 12])
    sites, columns = [f"s{i}" for i in range(3 + dropouts)], [f"x{i + 1}" for i in range(width)]
    parts = [np.random.default_rng([seed, i]).normal(i, 1, (200 + 7 * i, width)) for i in range(len(sites))]
    plans = {
        "all": f"columns = {columns}\n",
        "robust": f"columns = {columns[:3]}\n{_MODEL}",
        "other": 'columns = ["x4", "x1"]\n[[model]]\nformula = "x4 ~ x1"\nerrors = "hc0"\n',
    }
    budgets = [2 ** draw.uniform(8, 17) for _ in range(draw.randint(0, 12))]
    with Lab(folder) as lab, Relay(port, lambda: budgets.pop() if budgets else float("inf")) as relay:
        for site, rows in zip(sites, parts, strict=True):
            write_csv(folder / f"{site}.csv", rows)
        (folder / "policy.toml").write_text(f'approve = "auto"\ntrust = "members"\ncolumns = {columns}\n')
        flags = ("--consortium", "--listen", f"127.0.0.1:{port}", "--address", f"127.0.0.1:{relay.port}")
        first = [lab.coordinator(f"sites = {sites}\ndropouts = {int(dropouts)}\n", *flags, prelude=_TAGS[seed % 2])]
        commands = {site: lambda site=site: lab.client(site, "--policy", "policy.toml") for site in sites}
        commands["coordinator"] = lambda: (
            first.pop() if first else lab.start("coordinator", *flags, prelude=_TAGS[seed % 2])
        )
        staying, analyst = list(commands), ("--invite", lab.invitation("analyst"), "--home", "analyst.home")
        for name, plan in plans.items():
            (folder / f"{name}.toml").write_text(plan)
            commands[name] = lambda name=name: lab.start("ask", "--plan", f"{name}.toml", "--out", name, *analyst)

        def is_settled() -> bool:
            asked = [path.parent.name for path in folder.glob("study/questions/*/result.json")]
            return all((folder / f"{site}.out" / each / "result.json").exists() for site in sites for each in asked)

        counts = _under_faults(commands, relay, draw, staying, is_settled) + Counter(cuts=relay.cuts)
        counts["failed"] |= any("Traceback" in process.err for process in lab.processes)
    if not counts["stuck"] and not counts["failed"]:
        counts["right" if all(_is_answer(folder, np.vstack(parts), name, sites) for name in plans) else "wrong"] += 1
    return counts


@contextlib.contextmanager
def _spoilt(path: Path, text: str | None) -> Iterator[None]:
    """Give a file other text for a while, or take it away. Each change is one step."""
    kept, partial = path.read_bytes(), path.with_name(".partial")
    if text is None:
        path.unlink()
    else:
        partial.write_text(text)
        partial.replace(path)
    yield
    partial.write_bytes(kept)
    partial.replace(path)


def mishaps(seed: int, folder: Path) -> Counter[str]:
    """A consortium meets each ordinary mishap once, in a seeded order, while a question is asked."""
    draw, sites, plan = random.Random(seed), ["s0", "s1", "s2"], {"columns": ["x1", "x2", "x3"]}
    parts = {site: np.random.default_rng([seed, i]).normal(i, 1, (200, 3)) for i, site in enumerate(sites)}
    with Lab(folder) as lab:
        for site, rows in parts.items():
            (folder / site).mkdir()
            write_csv(folder / site / "may.csv", rows)
        (folder / "policy.toml").write_text(f'approve = "auto"\ntrust = "members"\ncolumns = {plan["columns"]}\n')
        running = {"coordinator": lab.coordinator(f"sites = {sites}\n", "--consortium")}

        def start(site: str) -> None:
            flags = ("--invite", lab.invitation(site), "--home", f"{site}.home", "--policy", "policy.toml")
            running[site] = lab.start("client", "--batches", site, *flags)

        @contextlib.contextmanager
        def leftovers(site: str) -> Iterator[None]:
            shutil.copy(folder / site / "may.csv", folder / site / draw.choice(["may.csv~", "may.bak", "may.csv.part"]))
            yield

        @contextlib.contextmanager
        def new_rows_while_away(site: str) -> Iterator[None]:
            running[site].stop()
            parts[site] = np.vstack([parts[site], parts[site][:50] + 1])
            write_csv(folder / site / "may.csv", parts[site])
            yield
            start(site)

        @contextlib.contextmanager
        def restore(_: str) -> Iterator[None]:
            yield
            running["coordinator"].stop()
            shutil.rmtree(folder / "study")
            shutil.copytree(folder / "backup", folder / "study")
            running["coordinator"] = lab.start("coordinator")

        @contextlib.contextmanager
        def cancel(_: str) -> Iterator[None]:
            yield
            net.cancel(str(net.questions()[-1]["id"]))

        def answer() -> gramfed.Result | None:
            with contextlib.suppress(gramfed.WaitingError, StudyError):  # one that was cancelled is asked again
                answers.append(net.ask(plan, wait=False, fresh=is_fresh))
            return answers[-1] if answers else None

        for site in sites:
            start(site)
        net = gramfed.connect(lab.invitation("analyst"), folder / "analyst.home")
        for site in sites:
            running[site].says("ready for questions")
        running["coordinator"].stop()
        shutil.copytree(folder / "study", folder / "backup")
        running["coordinator"] = lab.start("coordinator").says("listening")
        kinds = [
            *(leftovers, new_rows_while_away, restore, cancel),
            lambda site: _spoilt(folder / site / "may.csv", draw.choice(["", "x1,x2,x3\n", "x1,x2,x3\n1,2,3\n4"])),
            lambda _: _spoilt(folder / "policy.toml", draw.choice([None, "approve = auto"])),
        ]
        with net:
            for kind in draw.sample(kinds, len(kinds)):
                answers, is_fresh = [], kind is not new_rows_while_away
                with kind(draw.choice(sites)):
                    answer()
                    time.sleep(draw.uniform(0, 1.5))
                try:
                    wait_for(lambda: answers or answer(), STUDY_SECONDS / 2)  # noqa: B023 (it is called at once)
                except TimeoutError:
                    return Counter(stuck=1)
                rows = np.vstack(list(parts.values()))
                if answers[0].n != len(rows) or not np.allclose(answers[0].covariance, np.cov(rows.T), 0, 1e-12):
                    return Counter(wrong=1)
        has_failed = any(each.poll() is not None for each in running.values())
        has_failed |= any("Traceback" in each.err or "Declined" in each.err for each in lab.processes)
    return Counter(failed=1) if has_failed else Counter(right=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=45, help="start no study after this long")
    parser.add_argument("--consortia", action="store_true", help="run as many consortia in place of studies")
    parser.add_argument("--mishaps", action="store_true", help="run as many consortia through ordinary mishaps")
    options = parser.parse_args()
    run, kind = (consortium, "consortia") if options.consortia else (study, "studies")
    if options.mishaps:
        run, kind = mishaps, "consortia with mishaps"
    root, stop = Path(tempfile.mkdtemp(prefix="gramfed-faults-")), time.monotonic() + 60 * options.minutes

    def one(seed: int) -> Counter[str]:
        counts = run(seed, root / str(seed)) if time.monotonic() < stop else Counter({"not run": 1})
        if counts["right"]:
            shutil.rmtree(root / str(seed))
        elif not counts["not run"]:
            print(f"seed {seed}: {dict(+counts)}; see {root / str(seed)}", flush=True)
        return counts

    with contextlib.redirect_stderr(io.StringIO()), ThreadPoolExecutor(2) as pool:  # of an analyst in this process
        total = sum(pool.map(one, range(options.first_seed, options.first_seed + options.studies)), Counter())
    names = ("right", "wrong", "stuck", "failed", "not run", "coordinator kills", "client kills", "cuts")
    print(f"{options.studies} {kind}: " + ", ".join(f"{total[name]} {name}" for name in names))
    if total["right"] == options.studies:
        root.rmdir()
    return int(total["right"] != options.studies)


if __name__ == "__main__":
    sys.exit(main())
