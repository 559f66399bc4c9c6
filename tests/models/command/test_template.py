import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfem.basics.errors import InputError
from sfem.models.command.template import DoesNotFit, Template

VALUES = {"q": 2.5, "n": 3.0, "E": np.array([10.0, 20.5]), "cell": np.array([1.0, 2.0])}


def filled(text, **values):
    return Template(text, ["q", "n"], ["E", "cell"], ["n", "cell"]).filled(VALUES | values, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{q}}, {{ 2*q }}, {{ n }}, ${x} {a} }}", "2.5, 5.0, 3, ${x} {a} }}"),
        ("{{ q : 8.3f }}|{{q:.1E}}|{{ n : 4d }}|{{q:<5}}|", "   2.500|2.5E+00|   3|2.5  |"),
        (
            "a\n  {{ for each cell }} \n{{ cell + 100 }} {{ E * q }}\n{{ End }}\nb",
            "a\n101 25.0\n102 51.25\nb",
        ),
        ("[{{ for each cell }}{{ E }},{{ end }}]", "[10.0,20.5,]"),
        ('{{ "{{" }}1,2},{{{ q }},4}}', "{{1,2},{2.5,4}}"),
    ],
)
def test_a_template_is_filled_in(text, expected):
    assert filled(text) == expected


@given(st.floats(-1e300, 1e300))
def test_a_number_keeps_thirteen_digits_in_twenty_columns(number):
    text = filled("{{ q }}", q=number)
    assert len(text) <= 20 and float(text) == pytest.approx(number, rel=1e-12, abs=1e-320)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a\n{{ for each cell }}\n{{ end }}\n{{ load }}", "line 4: unknown name 'load'"),
        ("{{ E }}", "for each cell"),
        ("{{ q }\n}", "has no '}}'"),
        ("{{ for each cell }}", "no {{ end }}"),
        ("{{ end }}", "follows no"),
        ("{{1,2},{3,4}}", 'write {{ "{{" }}'),
        ("{{ q : %10.3f }}", "not a number format"),
        ("{{ q.__class__ }}", "cannot read"),
    ],
)
def test_a_faulty_template_is_refused(text, cause):
    with pytest.raises(InputError) as error:
        filled(text)
    assert cause in str(error.value)


@pytest.mark.parametrize("text", ["{{ 1000 * q : 6.3f }}", "{{ sqrt(-q) }}"])
def test_a_value_that_would_spill_into_the_next_column_or_is_none_is_not_written(text):
    with pytest.raises(DoesNotFit):
        filled(text)


@pytest.mark.parametrize(("number", "expected"), [(2.9999999, "3"), (-2.9999999, "-3"), (3.4, "3")])
def test_the_d_format_rounds_and_does_not_truncate(number, expected):
    assert filled("{{ q : d }}", q=number) == expected
