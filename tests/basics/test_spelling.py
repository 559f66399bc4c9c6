import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfem.basics.errors import InputError, unknown
from sfem.basics.spelling import meant
from sfem.calculus.expressions import Expression

RESPONSES = ["stress_xx", "stress_yy", "stress_xy", "displacement_x", "von_mises"]
KERNELS = ["exponential", "separable_exponential", "gaussian", "matern", "spherical"]


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        ("log10", ["log"]),
        ("atan", ["tan"]),
        ("tanh", ["tan"]),
        ("gumbel_min", ["gumbel"]),
        ("gumbel_max", ["gumbel_min"]),
        ("lognormal", ["normal"]),
        ("strain_xx", RESPONSES),
        ("stress_xz", RESPONSES),
        ("displacement_z", RESPONSES),
        ("plane_strain", ["plane_stress"]),
        ("undrained", ["drained"]),
        ("layer12", ["layer1", "layer2"]),
        ("kv", ["kh"]),
        ("sigma", ["std", "log_std"]),
        ("lode", ["mode", "load"]),
        ("pilo", ["pile", "pilot"]),
    ],
)
def test_another_thing_with_a_like_name_gets_no_hint(typed, known):
    assert "Did you mean" not in str(unknown("name", typed, known))


@pytest.mark.parametrize(
    ("typed", "known", "name"),
    [
        ("squared_exponential", KERNELS, "gaussian"),
        ("Squared-Exponential", KERNELS, "gaussian"),
        ("exponetnal", KERNELS, "exponential"),
        ("seperable_exponential", KERNELS, "separable_exponential"),
        ("stres_xx", RESPONSES, "stress_xx"),
        ("VonMises", RESPONSES, "von_mises"),
        ("gumbel_max", ["gumbel", "gumbel_min"], "gumbel"),
        ("log_normal", ["normal", "lognormal"], "lognormal"),
        ("sdt", ["std", "cov"], "std"),
        ("e", ["E", "nu"], "E"),
    ],
)
def test_a_synonym_or_a_slip_gets_the_name(typed, known, name):
    assert meant(typed, known) == name


@pytest.mark.parametrize(
    "name", ["sind", "cosd", "tand", "atand", "cot", "coth", "sinc", "log3", "exp2", "erfcx", "lg"]
)
def test_a_function_that_is_lacking_is_not_taken_for_another(name):
    with pytest.raises(InputError, match=f"unknown function '{name}'. Known"):
        Expression(f"{name}(a)")


@given(st.text("abcdefgh", min_size=4, max_size=12), st.data())
def test_any_one_letter_dropped_or_doubled_after_the_first_is_a_slip(word, data):
    at = data.draw(st.integers(1, len(word) - 1))
    assert meant(word[:at] + word[at + 1 :], [word, "other"]) == word
    assert meant(word[: at + 1] + word[at:], [word, "other"]) == word


def test_a_long_list_shows_the_names_that_are_most_alike():
    message = str(unknown("group", "wall", [*(f"part{n}" for n in range(50)), "wall_left"]))
    assert "wall_left and 11 more" in message
