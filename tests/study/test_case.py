import codecs
import tomllib

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sfem
from cases import BETA, LINEAR, ROOT, changed
from sfem.study.case import json_schema, open_case
from sfem.study.keys import get_key, set_key

TEXT = """title = "Béton armé"
[model]
type = "formula"
[variables.R]
distribution = "normal"
mean = 10.0
std = 1.5
[variables.S]
distribution = "normal"
mean = 5.0
cov = 0.4
[limit_states.margin]
g = "R - S"
[analyses.form]
method = "form"
"""


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace('"normal"', '"Normal"')
        .replace("mean", "MEAN")
        .replace("[model]", "[Model]")
        .encode(),
        TEXT.replace("limit_states", "limit-states").replace('"form"', '"FORM"').encode(),
        TEXT.replace("0.4", ".4")
        .replace("10.0", "10.")
        .replace(" = ", "\N{NO-BREAK SPACE}= ")
        .encode(),
    ],
)
def test_a_case_reads_the_same_however_it_was_saved(tmp_path, saved):
    path = tmp_path / "my case é.toml"
    path.write_bytes(saved)
    results = sfem.run(path)
    assert results.title == "Béton armé"
    assert results["form"].beta == pytest.approx(BETA, abs=1e-6)
    assert not results.warnings


def test_a_stray_byte_spoils_no_other_letter(tmp_path):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("Béton armé", "Бетон").encode() + b"# \xe9")
    assert sfem.run(tmp_path / "case.toml").title == "Бетон"


def test_a_code_page_that_cannot_be_known_gives_the_same_number_and_a_warning(tmp_path):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("Béton armé", "Бетон").encode("cp1251"))
    results = sfem.run(tmp_path / "case.toml")
    assert results["form"].beta == pytest.approx(BETA, abs=1e-6)
    assert results.title == "Бетон" or "code page" in results.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "key", "mend"),
    [
        ("1.5", "1,5", "line 7", "decimal point"),
        ("1.5", '"1,5"', "variables.R.std", "with a point"),
        ("0.4", "40 %", "line 11", "fraction"),
        ("10.0", "10 kN", "line 6", "no unit"),
        ('"R - S"', "R - S", "line 13", "in quotes"),
        ('"form"', "“form”", "line 15", "straight quotes"),
        ("std", "sdt", "variables.R.sdt", "Did you mean 'std'"),
        ('"form"', '"from"', "analyses.form.method", "Did you mean 'form'"),
        ('"formula"', '"formulas"', "model.type", "Did you mean 'formula'"),
        ("R - S", "R - T", "limit_states.margin.g", "unknown name 'T'"),
        ("R - S", "R ^ 2", "limit_states.margin.g", "**"),
        ("R - S", "__import__('os')", "limit_states.margin.g", "unknown function"),
        ("1.5", "-1.5", "variables.R.std", "positive"),
        ("1.5", "nan", "variables.R.std", "finite"),
        ("1.5", "true", "variables.R.std", "cannot be true"),
        (
            'method = "form"',
            'method = "form"\nsamples = 9',
            "analyses.form.samples",
            "no option of form",
        ),
        ('method = "form"', "samples = 0", "analyses.form.samples", "greater than or equal to 1"),
        ('"form"', '"mcfm"', "analyses.form.method", "idealised model"),
        ("[model]", "format = 2\n[model]", "format", "upgrade sfem"),
        ("[limit_states.margin]", "[limit_states]", "limit_states.g", "must be a table"),
        ('g = "R - S"', "", "limit_states.margin.g", "is missing"),
    ],
)
def test_a_slip_is_named_with_its_file_key_and_mend(tmp_path, old, new, key, mend):
    path = tmp_path / "case.toml"
    path.write_text(TEXT.replace(old, new, 1), "utf-8")
    with pytest.raises(sfem.InputError) as caught:
        sfem.run(path)
    assert (caught.value.file, caught.value.key) == (str(path), key)
    assert mend in caught.value.message


def test_a_correlation_out_of_reach_gives_the_range():
    variables = {name: {"distribution": "lognormal", "mean": 1.0, "cov": 1.0} for name in "RS"}
    case = changed(
        LINEAR, variables=variables, correlations={"c": {"between": ["R", "S"], "value": -0.9}}
    )
    with pytest.raises(sfem.InputError, match=r"-0\.5"):
        sfem.run(case)


def test_a_case_without_analyses_runs_auto():
    result = sfem.run(changed(LINEAR, analyses={}))["auto"]
    assert result.beta == pytest.approx(BETA, abs=0.1)


def test_setting_one_way_of_saying_a_thing_drops_the_other():
    source = open_case(LINEAR, {"variables.*.cov": 0.1})
    assert source.tables["variables"]["S"] == {"distribution": "normal", "mean": 5.0, "cov": 0.1}
    assert "cov" not in LINEAR["variables"]["S"]


def test_a_slip_in_a_dotted_key_is_not_taken_for_a_new_table():
    with pytest.raises(sfem.InputError, match="Did you mean 'margin'"):
        open_case(LINEAR, {"limit_states.margn.g": "R"})


@given(st.text(st.characters(exclude_characters='"*', codec="utf-8")), st.floats(allow_nan=False))
def test_any_name_can_be_reached_by_a_quoted_key(name, value):
    tables = {"loads": {name: {"traction": [0.0, 0.0]}}}
    set_key(tables, f'loads."{name}".traction.1', value)
    assert get_key(tables, f'loads."{name}".traction') == [0.0, value]


def test_the_json_schema_admits_every_shipped_case_and_no_slip():
    validator = jsonschema.Draft202012Validator(json_schema())
    for path in (ROOT / "cases").glob("*.toml"):
        validator.validate(tomllib.loads(path.read_text("utf-8")))
    assert not validator.is_valid(changed(LINEAR, analyses={"a": {"metod": "form"}}))
