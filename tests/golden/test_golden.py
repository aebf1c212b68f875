"""The protocol's bytes stay as they are within a version, and the same rows give the numbers of release 0.1.0."""

import json

import pytest

import gramfed
from gramfed.operations.result_files import result_json
from gramfed.operations.verify import difference
from gramfed_core.protocol.message_builder import MessageBuilder
from gramfed_core.protocol.messages import Charter, read_statement
from gramfed_core.protocol.versions import PROTOCOL
from gramfed_core.study import Study
from support import golden

LOGS = golden.FOLDER / f"protocol-{PROTOCOL}"
RESULTS = json.loads((golden.FOLDER / "results.json").read_text())


def study_of(log):
    study = Study(Charter.of(log[0].entry))
    for message in log:
        study.feed(message)
    return study


@pytest.mark.parametrize("name", golden.NAMES)
def test_a_recorded_log_gives_its_result(name):
    log, stored = golden.read(LOGS / f"{name}.gz")
    assert stored["n"] == (270 if name.endswith("dropout") else 360)
    assert difference(stored, json.loads(result_json(study_of(log).result()))) is None


@pytest.mark.parametrize("name", golden.NAMES)
def test_a_site_s_masked_bytes(name, tmp_path):
    """One matrix is exact, so its bytes are the same on every processor."""
    log, site = golden.read(LOGS / f"{name}.gz")[0], golden.site_of("a", tmp_path)
    places = [i for i, message in enumerate(log) if message.payload and read_statement(message.entry).sender == "a"]
    assert places
    for place in places:
        study = study_of(log[:place])
        builder = MessageBuilder(study.state.charter, "a", site.home.identity, golden.secrets_of("a"))
        prepared = site.prepared(study.plan)
        decision = prepared.decision([], dict.fromkeys(golden.SITES, ""), study.state.threshold, study.driver)
        vector = prepared.vector(study.driver, decision, len(study.state.cohort))
        assert builder.build_message(study.state, lambda vector=vector: vector) == log[place]


def numbers_in(value, path=()):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {place: n for key, item in items for place, n in numbers_in(item, (*path, key)).items()}
    return {path: value} if isinstance(value, float) else {}


@pytest.mark.parametrize("name", RESULTS)
def test_the_same_rows_give_the_same_numbers_today(name):
    stored = dict(RESULTS[name])
    files = [golden.FOLDER / "data" / f"{site}.csv" for site in golden.SITES]
    now = numbers_in(json.loads(result_json(gramfed.local(files, stored.pop("plan")))))
    then = numbers_in(stored)
    assert {place: now.get(place) for place in then} == pytest.approx(then, rel=1e-9, abs=1e-12)
