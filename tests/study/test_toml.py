from hypothesis import given
from hypothesis import strategies as st

import sfem
from sfem.study.toml import parse_toml, parse_values


def test_lists_on_the_command_line_keep_brackets_and_calls_whole():
    assert parse_values("1,[2,3],max(a,b),beta,inf") == [
        1,
        [2, 3],
        "max(a,b)",
        "beta",
        float("inf"),
    ]


@given(st.text(st.sampled_from("ab=[]{}\"'.,\n 01#"), max_size=30))
def test_any_text_is_toml_or_bad_input(text):
    try:
        assert isinstance(parse_toml(text), dict)
    except sfem.InputError as error:
        assert "TOML" in error.message
