import math

import pytest

from gramfed_core.engine import digits
from gramfed_core.engine.labels import Labels


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (digits.count_share(18, 588), "18 (3.1%)"),
        (digits.count_share(None, 588), "hidden"),
        (digits.count_share(1_200, None), "1,200"),
        (digits.count_share(0, 0), "0"),
        (digits.p_value(7.14e-292), "< 0.001"),
        (digits.p_value(0.00099), "< 0.001"),
        (digits.p_value(0.05), "0.050"),
        (digits.p_value(1.0), "> 0.999"),
        (digits.p_clause(0.0312), "p = 0.031"),
        (digits.p_clause(0.0), "p < 0.001"),
        (digits.fixed(-0.0004, 2), "0.00"),
        (digits.fixed(2.0, 19), "2.000000000000"),
        (digits.fixed(math.nan), "NA"),
        (digits.significant(0.5), "0.500"),
        (digits.significant(9.996), "10.0"),
        (digits.significant(123_456.7), "123,457"),
        (digits.significant(-2.4567e-9), "-2.46e-09"),
        (digits.significant(1e300), "1.000e+300"),
        (digits.with_interval(0.494, 0.3, 0.8), "0.49 (0.30 to 0.80)"),
    ],
)
def test_numbers_are_written_as_a_journal_prints_them(shown, expected):
    assert shown == expected


def test_a_column_has_even_digits_but_for_a_tiny_row():
    assert digits.even_decimals([12.0, 0.25, 0.031, 2e-6, math.nan, 0.0]) == [3, 3, 3, 7, 3, 3]


def test_labels_reach_into_expressions_but_not_into_texts_or_functions():
    labels = Labels.of_plan('[column]\nchol = { label = "Cholesterol", unit = "mg/dl" }\nlog = { label = "Logbook" }')
    assert labels.with_unit("CHOL") == "Cholesterol (mg/dl)" and labels.with_unit("age") == "age"
    assert labels.with_unit("log(chol)") == "log(Cholesterol)"
    assert labels.label("I(kind == 'chol')") == "I(kind == 'chol')"
