"""--derive, and the columns that do not mean what the plan means."""

import datetime
import json

import numpy as np
import pytest

from gramfed.operations.reading import read_options, save_settings
from gramfed_client.sources import ReadStats, Table
from gramfed_client.sources.values.units import conversion, unit_in
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.rows import concatenated
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError, Remedy

GLUCOSE = Schema(("glucose",), codebook={"glucose": ColumnSpec(unit="mmol/l", range=(1, 40))})


@pytest.fixture
def read(tmp_path):
    def read(text, schema, stats=None, **flags):
        (tmp_path / "a.csv").write_text(text)
        return concatenated(list(Table([tmp_path / "a.csv"], read_options(flags)).read(schema, stats)))

    return read


def remedies(error):
    return [part for part in error.value.args if isinstance(part, Remedy)]


def test_another_unit_is_refused_and_each_remedy_works(read):
    text, rename = "Glucose (mg/dL),x\n90.08,1\n180.16,2\n,3\n36.032,4\n", ["Glucose (mg/dL)=glucose"]
    with pytest.raises(DataError, match=r"a.csv, column .*says mg/dL, but .* is in mmol/L") as error:
        read(text, GLUCOSE, rename=rename)
    convert, confirm = remedies(error)
    assert "--derive 'glucose = glucose / 18.016'" in str(error.value)
    np.testing.assert_allclose(read(text, GLUCOSE, rename=rename, derive=convert.value).numbers[:, 0], [5, 10, 2])
    with pytest.raises(DataError, match=r"line 2 gives 90.08, outside the plan's range"):
        read(text, GLUCOSE, rename=rename, derive=confirm.value)
    assert read("Glucose (mg/dL),x\n5.5,1\n", GLUCOSE, rename=rename, derive=confirm.value).numbers[0, 0] == 5.5


def test_an_age_comes_from_a_birth_date_that_stays_out_of_the_study(read):
    text = "Date of birth,seen,sbp\n1960-03-01,2020-02-28 14:30,120\n1960-03-01,2020-03-02 08:00,130\n,2020-03-02,140\n"
    flags = {"derive": "age = floor((seen - `Date of birth`) / 365.25)", "ignore": "Date of birth"}
    stats = ReadStats()
    assert read(text, Schema(("age", "sbp")), stats, **flags).numbers.tolist() == [[59, 120], [60, 130]]
    assert stats.missing == {"age": 1, "sbp": 0} and stats.kinds == {"age": Kind.NUMBER, "sbp": Kind.NUMBER}
    assert set(stats.codings) == {"sbp"}
    with pytest.raises(DataError, match="leaves out"):
        read(text, Schema(("age", "Date of birth")), **flags)


def test_missing_codes_apply_before_the_formula(read):
    schema = Schema(("g",), missing=("-9",), codebook={"g": ColumnSpec(missing=("777",))})
    assert read("mg,x\n-9,1\n777,1\n-1,1\n20,1\n", schema, derive="g = mg / 10", missing="-1").numbers.tolist() == [[2]]


def test_a_category_is_derived_and_read(read):
    schema = Schema(("size",), {"smoker": ("no", "yes"), "sex": ("f", "m")}, optional=frozenset(["smoker"]))
    derive = ['smoker = ifelse(packs > 0, "yes", "no")', 'size = x * ifelse(sex == "m", 2, 1)']
    rows = read("packs,sex,x\n3,m,5\n0,f,5\n,f,7\n", schema, derive=derive)
    assert rows.codes["smoker"].tolist() == [1, 0, -1] and rows.numbers[:, 0].tolist() == [10, 5, 7]


@pytest.mark.parametrize(
    ("derive", "words"),
    [
        (["y = 5"], "reads no column"),
        (["y = x +"], 'The formula for "y"'),
        (["y = nobody"], 'no column "nobody"'),
        (["y = 1 / x"], "line 2 gives inf"),
        (["y = log(x)"], "line 2"),
        (["y = x", "y = 2 * x"], "there are two"),
        (["x = 2 * x", "y = x"], "has a formula too"),
        (["y == x"], "Write NAME = FORMULA"),
    ],
)
def test_a_bad_formula_is_refused(read, derive, words):
    with pytest.raises(DataError, match=words):
        read("x,z\n0,1\n2,1\n", Schema(("y",)), derive=derive)


def test_settings_keep_a_formula_and_a_flag_replaces_it(tmp_path):
    save_settings(read_options({"derive": ["a = `b c` >= 2", "d = e"]}), tmp_path / "site.toml")
    found = read_options({"settings": tmp_path / "site.toml", "derive": "D = 2 * e"})
    assert found.derive == (("a", "`b c` >= 2"), ("D", "2 * e"))


def test_dates_for_a_number_are_refused_and_the_remedies_work(read):
    text, schema, rename = "DOB,x\n1960-03-01,1\n1971-12-24,2\n", Schema(("age",)), "DOB=age"
    with pytest.raises(DataError, match="holds dates") as error:
        read(text, schema, rename=rename)
    age, dates = (each.value.replace("YYYY-MM-DD", "2020-06-01") for each in remedies(error))
    assert read(text, schema, rename=rename, derive=age).numbers[:, 0].tolist() == [60, 48]
    stats, day = ReadStats(), (datetime.date(1960, 3, 1) - datetime.date(1970, 1, 1)).days
    assert read(text, schema, stats, rename=rename, derive=dates).numbers[0, 0] == day
    assert stats.kinds["age"] is Kind.DAYS
    assert read(text, Schema(("born",)), rename="DOB=born").numbers[0, 0] == day


def test_a_code_throughout_is_refused_until_it_is_explained(read):
    text, schema = "ldl,x\n999,1\n999,2\n999,3\n", Schema(("ldl", "x"), optional=frozenset(["ldl"]))
    with pytest.raises(DataError, match="999 throughout") as error:
        read(text, schema)
    missing, real = remedies(error)
    assert np.isnan(read(text, schema, recode=missing.value).numbers[:, 0]).all()
    assert (read(text, schema, recode=real.value).numbers[:, 0] == 999).all()


def test_a_column_wholly_out_of_range_is_one_finding():
    table = Table([{"glucose": [80.0 + i for i in range(50)]}])
    [finding] = table.findings(GLUCOSE)
    assert "from 80 to 129, lie outside the plan's range [1, 40]" in finding.cause
    with pytest.raises(DataError, match=r'^the data, column "glucose": its values'):
        list(table.read(GLUCOSE))


def test_a_header_names_a_unit_only_in_brackets_or_at_its_end():
    named = {"Glucose [mg/dl]": "mg/dL", "crea_umol_l": "µmol/L", "Weight in lbs": "lb", "Temp (°F)": "°F"}
    none = dict.fromkeys(["days", "weight_6_months", "vitamin_g", "Disability at 90 days", "Age (at entry)"])
    assert {header: unit_in(header) for header in named | none} == named | none


@pytest.mark.parametrize(
    ("name", "local", "wanted", "value", "expected"),
    [  # the usual clinical equivalents
        ("creatinine", "mg/dL", "µmol/L", 1, 88.4),
        ("LDL cholesterol", "mmol/L", "mg/dL", 1, 38.67),
        ("triglycerides", "mg/dL", "mmol/L", 88.57, 1),
        ("bilirubin", "mg/dL", "µmol/L", 1, 17.1),
        ("hb", "g/dL", "g/L", 13.5, 135),
        ("temp", "°F", "°C", 98.6, 37),
        ("hba1c", "mmol/mol", "%", 53, 7),
        ("weight", "lb", "kg", 220.46, 100),
    ],
)
def test_the_conversions(read, name, local, wanted, value, expected):
    formula = conversion("x", local, wanted, name)
    assert read(f"x,z\n{value},1\n", Schema(("x",)), derive=f"x = {formula}").numbers == pytest.approx(expected, 1e-3)


def test_no_factor_is_offered_for_an_unknown_substance():
    assert conversion("x", "mg/dL", "mmol/L", "urea") is None


def test_the_command_line_converts_and_lists_an_input_s_faults(cli, tmp_path):
    (tmp_path / "a.csv").write_text("mgdl,x\n90.08,1\n180.16,3\n54.048,2\n")
    flags = ["--data", "a.csv", "--derive", "glucose = mgdl / 18.016"]
    result = json.loads(cli("local", *flags, "--ignore", "mgdl", "--json").out)
    assert result["columns"] == ["x", "glucose"] and result["mean"] == pytest.approx([2, 6])
    (tmp_path / "a.csv").write_text("mgdl,x\n90,1\n91,1\n92,1\n1O8,3\n<20,2\n")
    (tmp_path / "plan.toml").write_text('columns = ["glucose", "x"]')
    told = cli("client", "--dry-run", "--plan", "plan.toml", *flags, status=1).err
    assert '"1O8" is not a number' in told and "--recode 'mgdl:<20=NUMBER'" in told
