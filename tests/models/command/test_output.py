import pytest

from sfem.basics.errors import InputError
from sfem.models.command.output import Output, Unreadable

TABLE = """
 displacements (vx,vy,vz) for set TIP and time  0.5000000E+00

        7  0.0E+00 -9.0E-03
 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

     node       vx       vy
        7  1.0E-03 -2.0E-03

        9  2.0E-03-4.0E-03

 displacements (vx,vy,vz) for set TIP2 and time  0.1000000E+01
        1  5.0  6.0
"""


@pytest.mark.parametrize(
    ("options", "text", "expected"),
    [
        ({}, "iteration 3\n 1.5D+02 \n\n", 150.0),
        ({}, "0.25-100", 0.25e-100),
        ({"after": "tip"}, "tip = 1\ntip2 = 7\ntip:\t−2.5 mm\nmultip 9", -2.5),
        ({"after": "max  stress"}, "max stress\n 12.", 12.0),
        ({"after": "u"}, '{"u": 1e-3, "v": 2}', 1e-3),
        ({"after": "u =", "decimal": ","}, "u = 1,5", 1.5),
        ({"after": "set TIP", "column": 3, "reduce": "min"}, TABLE, -4e-3),
        ({"after": "set TIP", "column": 3, "reduce": "max_abs"}, TABLE, 4e-3),
        ({"after": "set TIP", "column": 2, "reduce": "sum"}, TABLE, 3e-3),
        ({"column": 2, "reduce": "last"}, 'node,u\n1,0.5\n"2","0.75"\n', 0.75),
        ({"column": 2, "reduce": "mean", "decimal": ","}, "node;u\n1;0,5\n2;1,5\n", 1.0),
        ({"pattern": r"F(?:oS)? is (\S+)", "reduce": "first"}, "FoS is 1.3\nF is 2", 1.3),
    ],
)
def test_a_response_is_read(options, text, expected):
    assert Output(**options).read(text) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("options", "text", "cause"),
    [
        ({}, "", "no number"),
        ({}, "error 42", "not a number"),
        ({}, "2024-101", "not a number"),
        ({"after": "u"}, "u = NaN\nv = 2", "not a number"),
        ({"after": "u"}, "u = ********", "not a number"),
        ({"after": "u"}, "u =\nv = 2", "not a number"),
        ({"after": "u"}, "u = 1e999", "finite"),
        ({"after": "u"}, "u = 1,5", "decimal"),
        ({"after": "u"}, "u = 1,234.5", "not a number"),
        ({"after": "u"}, "v = 1", "not there"),
        ({"after": "set TIP", "column": 3}, TABLE, "reduce"),
        ({"after": "set TIP", "column": 4, "reduce": "max"}, TABLE, "no column 4"),
        ({"column": 2, "reduce": "max"}, "1 0.5\n2 NaN\n3 0.7", "not a number"),
        ({"column": 2, "reduce": "max"}, "1 NaN\n2 0.5", "not a number"),
        ({"column": 2, "reduce": "max"}, "1 1.0E+999x\n2 0.5", "not a number"),
        ({"column": 2, "reduce": "max"}, "1\t0,5\n2\t0,7", "decimal"),
        ({"column": 2, "reduce": "max"}, '1,"1,234.5"\n2,7', "not a number"),
        ({"column": 2, "reduce": "max"}, "1,1,234.5\n2,7", "as many columns"),
    ],
)
def test_what_is_not_clearly_the_response_is_not_read(options, text, cause):
    with pytest.raises(Unreadable, match=cause):
        Output(**options).read(text)


@pytest.mark.parametrize(
    "options",
    [
        {"file": "../out"},
        {"column": 0},
        {"reduce": "max"},
        {"pattern": "u"},
        {"pattern": "("},
        {"after": ""},
    ],
)
def test_a_faulty_output_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Output(**options)


def test_a_table_is_never_cut_short_in_silence():
    least = Output(column=2, reduce="min")
    assert least.read("   1.000   2.000\n-100.125-200.250\n   1.000   3.000") == -200.25
    assert least.read("\f DISPLACEMENTS\n 7 2.0\n 8 3.0\n\f REACTIONS\n 1 -9.0") == 2.0
    for text in (
        "   1.000   2.000\n1000.1251000.250",
        "   1.000   2.000\n   1.000********",
        "7 2.0\n\fPAGE 2\n8 -9.0",
    ):
        with pytest.raises(Unreadable):
            least.read(text)


def test_a_table_that_goes_on_under_a_repeated_heading_is_refused_and_a_later_step_is_read():
    least = Output(after="NODE UY", column=2, reduce="min")
    assert least.read("NODE UY\n1 -9.0\n2 -1.0\nstep 2\nNODE UY\n1 -3.0\n2 -2.0") == -3.0
    with pytest.raises(Unreadable, match="goes on from an earlier 'NODE UY'"):
        least.read("NODE UY\n1 -9.0\n2 -1.0\npage 2\nNODE UY\n3 -3.0\n4 -2.0")


@pytest.mark.parametrize(
    "text", ["node u\n1 2.0\nnode u\n2 -9.0", "1,2.0\n,-9.0", "1 2.0\nn/a -9.0\n3 1.0"]
)
def test_a_repeated_heading_or_a_damaged_row_does_not_end_a_table(text):
    least = Output(column=2, reduce="min")
    with pytest.raises(Unreadable, match="goes on below"):
        least.read(text)
    assert least.read("1 2.0\n2 3.0\ntotal -9.0") == 2.0
