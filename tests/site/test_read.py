"""Reading soundings from files of every format."""

import io
import zipfile

import numpy as np
import pytest
import sounding_files as files
from hypothesis import given
from hypothesis import strategies as st
from sounding_files import GROUND, NAME, ROWS, WRITERS, X, Y

from sfem.basics.errors import InputError
from sfem.site import read, sheets
from sfem.site.columns import read_column, read_columns
from sfem.site.read import read_soundings


def assert_holds(sounding, rows):
    kept = np.array(sorted(row for row in rows if row[1] is not None), dtype=float)
    for column, name in zip(kept.T, ("depth", "qc", "fs", "u2"), strict=True):
        found = getattr(sounding, name)
        np.testing.assert_allclose(
            np.full(len(kept), np.nan) if found is None else found, column, rtol=1e-9
        )
    assert sum(sounding.dropped.values()) == len(rows) - len(kept)


def reading(low, high):
    return st.none() | st.integers(low, high).map(lambda count: count / 1000)


any_rows = st.lists(
    st.tuples(
        st.integers(0, 5000).map(lambda count: count / 100),
        reading(-50, 60_000),
        reading(0, 900),
        reading(-90, 900),
    ),
    max_size=12,
    unique_by=lambda row: row[0],
).map(lambda rows: [*rows, (50.5, 0.5, 0.01, 0.1)])


@pytest.mark.parametrize("kind", WRITERS)
@given(
    any_rows,
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_every_format_gives_back_what_was_written(saved, kind, rows, encoding, line_end):
    (sounding,) = read_soundings(
        saved(WRITERS[kind](rows).replace("\n", line_end), encoding=encoding)
    )
    assert_holds(sounding, rows)
    assert (sounding.name, sounding.x, sounding.y, sounding.ground) == (NAME, X, Y, GROUND)
    assert sounding.area_ratio == (None if kind in ("ags3", "csv") else 0.8)


@given(
    any_rows,
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    st.sampled_from([str.upper, str.lower]),
)
def test_a_table_may_have_any_separator_decimal_mark_and_letter_case(saved, rows, marks, case):
    (sounding,) = read_soundings(saved(case(files.csv(rows, *marks))))
    assert_holds(sounding, rows)
    assert (sounding.x, sounding.y, sounding.ground) == (X, Y, GROUND)


@given(any_rows)
def test_blanks_in_columns_of_fixed_width_shift_nothing(saved, rows):
    assert_holds(read_soundings(saved(files.fixed_width(rows)))[0], rows)


@pytest.mark.parametrize("kind", WRITERS)
@given(st.integers(0, 2000), st.integers(0, 2000), st.text('",;=#\n <>$-e.0', max_size=3))
def test_a_damaged_file_is_read_or_refused(saved, kind, start, length, inserted):
    text = WRITERS[kind](ROWS)
    start %= len(text)
    try:
        soundings = read_soundings(
            saved(text[:start] + inserted + text[start + length % 40 ** (1 + length % 2) :])
        )
    except InputError as error:
        assert error.file.endswith("cpt.txt")
    else:
        assert all(np.isfinite([sounding.depth, sounding.qc]).all() for sounding in soundings)


def test_a_workbook_takes_its_position_from_other_sheets(saved):
    book = {
        "POINT": [
            ["POINT_ID", "NationalNorth", "NationalEast", "NationalElevation"],
            [NAME, Y, X, GROUND],
        ],
        "Setup": [["ConeAreaRatio", "Predrill"], [0.8, 0.4]],
        "Data": [["Depth_m", "qc_mpa", "fs_mpa", "u2_mpa"], *ROWS],
    }
    (sounding,) = read_soundings(saved(files.workbook(book), "a.xlsx"))
    assert_holds(sounding, ROWS)
    assert (sounding.x, sounding.y, sounding.ground, sounding.area_ratio, sounding.predrilled) == (
        X,
        Y,
        GROUND,
        0.8,
        0.4,
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Depth,qc,u2\nft,tsf,ft\n10,100,10\n", {}),
        ("depth,qc,u2\n10,100,10\nUnits: depth in ft; qc in tsf; u2 in ft\n", {}),
        ("Depth (ft bgs),qc (tsf) (raw),u2 (ft)\n10,100,10\n", {}),
        ("LOCA_ID,SCPT_DPTH,SCPT_RES,SCPT_PWP2\n,ft,tsf,ft\nA,10,100,10\n", {}),
        ("Depth [ft]  qc [tsf]  u2 [ft]\n10 100 10\n", {}),
        (
            "L,Tip,u2 (ftH2O)\n10,100,10\n",
            {"columns": {"depth": "l", "qc": "TIP"}, "units": {"depth": "ft", "qc": "tsf"}},
        ),
        (
            "10 100 10\n",
            {
                "columns": {"depth": 1, "qc": 2, "u2": 3},
                "units": {"depth": "ft", "qc": "tsf", "u2": "ft"},
            },
        ),
    ],
)
def test_units_are_converted_wherever_they_are_stated(saved, text, options):
    (sounding,) = read_soundings(saved(text), **options)
    assert [*sounding.depth, *sounding.qc, *sounding.u2] == pytest.approx(
        [3.048, 9.57605, 0.02989], rel=1e-4
    )


def test_one_table_may_hold_several_soundings(saved):
    text = (
        "CPT,x,y,ground,depth (m),qc (kPa)\nA 1,10,20,5,1,900\n,,,,2,-9999\nB 2,30,40,6,1,700\nB "
        "2,30,40,6,2,n/a\n"
    )
    first, second = read_soundings(saved(text + "B 2,30,40,6,3,broken\nMean,,,,2,800\n"))
    assert (first.name, first.x, first.qc.tolist(), first.dropped) == (
        "A 1",
        10,
        [0.9],
        {"with no qc": 1},
    )
    assert (second.name, second.ground, second.qc.tolist()) == ("B 2", 6, [700 * 1e-3])
    assert second.dropped == {"with no qc": 2}
    assert "qc is 'broken' at line 6, not a number" in second.notes


def test_soundings_with_no_names_are_parted_by_position(saved):
    head = "Station,x,y,depth (m),qc (MPa)\n"
    found = read_soundings(saved(head + "A,1,2,1,3\nB,30,2,1,5\nA,1,2,2,4\nB,30,2,2,6\n"))
    assert [(sounding.x, sounding.qc.tolist()) for sounding in found] == [(1, [3, 4]), (30, [5, 6])]
    (drifting,) = read_soundings(saved(head + "A,1,2,1,3\nA,1,2,1,4\nA,1.1,2,2,5\n"))
    assert (drifting.x, drifting.qc.tolist()) == (1, [3, 4, 5])


@pytest.mark.parametrize(
    "text",
    [
        "Easting (US ft),1000\nNorthing (km),0.6096\nElevation (ft) (NAVD88),100\ndepth (m),qc "
        "(MPa)\n1,2\n",
        "x: 1000 ft\ny = 609.6\nGround level: +100 ft MSL\ndepth (m),qc (MPa)\n1,2\n",
        "x (ftUS),y (UTM 32),ground (ft above datum),depth (m),qc (MPa)\n1000,609.6,100,1,2\n",
        '"**HOLE"\n"*HOLE_ID","*HOLE_LOCX","*HOLE_LOCY","*HOLE_LOCZ"\n"<UNITS>","ft","ft","ft"\n"A","1000","2000","100"\n'
        '"**STCN"\n"*HOLE_ID","*STCN_DPTH","*STCN_RES"\n"<UNITS>","m","MPa"\n"A","1","2"\n',
    ],
)
def test_a_position_keeps_its_unit_beside_a_datum(saved, text):
    (sounding,) = read_soundings(saved(text))
    assert (sounding.x, sounding.y, sounding.ground) == pytest.approx(
        (304.8, 609.6, 30.48), rel=1e-5
    )


def test_gef_with_the_glosses_of_the_bro(saved):
    text = (
        "#GEFID= 1, 1, 0\n#COLUMNINFO= 1, m (meter), lengte, 1\n#COLUMNINFO= 2, MPa "
        "(megaPascal), conus, 2\n#COLUMNINFO= 3, kPa (kiloPascal), water, 6\n#MEASUREMENTVAR= "
        "13, 1.20, m (meter), voorgeboord tot\n#EOH=\n1.5 2.5 40\n1.6 2.6 999999\n"
    )
    for variant in (text, text.replace("1.20, m (meter),", "1.20,")):
        (sounding,) = read_soundings(saved(variant))
        assert (*sounding.depth, *sounding.qc, sounding.u2[0], sounding.predrilled) == (
            1.5,
            1.6,
            2.5,
            2.6,
            0.04,
            1.2,
        )
        assert np.isnan(sounding.u2[1]) and "u2 is a gap in 1 row" in sounding.notes[0]


def test_sgf_rows_with_no_line_end_between_them(saved):
    (sounding,) = read_soundings(saved("$\nHM=7\n#\nD=\t1\t,Q=\t2\t\tD=\t1.5\t,Q=\t3\nQ=4, D=2\n"))
    assert (sounding.depth.tolist(), sounding.qc.tolist()) == ([1, 1.5, 2], [2, 3, 4])


def test_the_traps_of_gef(saved):
    text = files.gef([(-depth, *rest) for depth, *rest in ROWS], x=0, y=0).replace(
        "#EOH", "#LASTSCAN= 9\n#EOH"
    )
    (sounding,) = read_soundings(saved(text.replace("water, 6", "water, 5") + "-0.58;1."))
    assert (
        sounding.depth.tolist() == [0.5, 0.54, 0.56] and sounding.x is None and sounding.u2 is None
    )
    assert sounding.dropped == {"with a wrong number of values": 1, "with no qc": 1}
    assert "u1" in sounding.notes[0] and "#LASTSCAN says 9" in sounding.notes[1]


def test_in_sgf_f_is_friction_once_and_then_a_flag(saved):
    (sounding,) = read_soundings(
        saved("$\nHM=7,HX=0.00,HY=0.00,HZ=0.00\n#\nD=1.0,Q=2.0,F=64.5,U=−20.0,F=13\n")
    )
    assert (*sounding.fs, *sounding.u2, sounding.x, sounding.ground) == (0.0645, -0.02, None, None)


def test_a_gap_in_the_corrected_depth_keeps_its_row(saved):
    text = files.gef([(1, 1, 0.1, 0.9), (2, 1, 0.1, None), (3, 1, 0.1, 2.7)]).replace(
        "Mpa, water, 6", "m, depth, 11"
    )
    assert read_soundings(saved(text))[0].vertical_depth == pytest.approx([0.9, 1.8, 2.7])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("depth (m),qc\n1,2\n", "qc has no unit"),
        ("depth (m),qc (furlongs)\n1,2\n", "'furlongs' of qc is not known"),
        ("depth (m),qc (MPa)\n1,02,2,5\n1,04,2,6\n", "line 2: has more cells"),
        ("depth (m)\tqc (kPa)\n1\t1,250\n", "decimal comma or thousands"),
        ("depth (m),qc (MPa),qc (MPa)\n1,2,3\n", "could both be qc"),
        ("depth(m) qc(MPa) fs(MPa)\n1 2 3\n1.25 4\n1.5555 2 3\n", "line 3: has 2 values"),
        ("depth (m),qc (100 kPa)\n1,2\n", "'100 kPa' of qc is not known"),
        ("depth (m),qc (kPa x 100)\n1,2\n", "of qc is not known"),
        (
            "depth (m),qc (MPa)\n1,2\ndepth (m),qc (kPa)\n2,90\n",
            "line 3: the unit changes from MPa to kPa",
        ),
        (
            "A\ndepth (m),qc (MPa)\n1,2\n2,2\n3,2\nB\ndepth (m),qc (MPa)\n1,5\n2,5\n",
            "line 8: the depths begin again",
        ),
        ("time,force\n1,2\n", "headings seem to be: time, force"),
        ("$\nHM=24\n#\nD=1,A=2\n", "no cone penetration test.*HM=24"),
        (files.gef(ROWS).partition("#EOH")[0], "cut off"),
        (files.bro(ROWS).replace("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>'), "entities"),
        ("", "empty"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
)
def test_refusals_name_the_file_and_the_cause(saved, content, cause):
    with pytest.raises(InputError, match=f"cpt.txt: .*{cause}"):
        read_soundings(saved(content))


def test_a_workbook_with_an_entity_is_refused(saved):
    stream = io.BytesIO(files.workbook({"a": [["depth (m)", "qc (MPa)"], [1, 2]]}))
    with zipfile.ZipFile(stream, "a") as archive:
        archive.writestr("xl/more.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(InputError, match="entities"):
        read_soundings(saved(stream.getvalue()))


@pytest.mark.parametrize(
    ("module", "limit"), [(read, "MAX_BYTES"), (read, "MAX_READINGS"), (sheets, "MAX_ROWS")]
)
def test_the_limits_hold(saved, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="limit"):
        read_soundings(saved(files.gef(ROWS)))


def test_a_row_that_begins_with_a_hash_is_not_always_a_comment(saved):
    assert read_columns(saved("x,value\n# as measured\n#1,2\n3,4\n"), ["x", "value"])[
        "x"
    ].tolist() == [3]
    with pytest.raises(InputError, match="line 2: x is '#DIV/0!'"):
        read_columns(saved("x,value\n#DIV/0!,2\n3,4\n"), ["x", "value"])
    assert [
        sounding.name
        for sounding in read_soundings(saved("CPT,depth (m),qc (MPa)\n#1,1,2\n#1,2,2\n#2,1,3\n"))
    ] == [
        "#1",
        "#2",
    ]


def test_plain_columns(saved):
    assert read_column(saved("Tests\nsu (kPa)\n1,5\nn/a\n2,25\n")).tolist() == [1.5, 2.25]
    found = read_columns(
        saved("note;X;Value\na;1,5;3\n\nb;2;4\nTotal;3,5;7\n"), ["x", "value"], ["y"]
    )
    assert {name: column.tolist() for name, column in found.items()} == {
        "x": [1.5, 2],
        "value": [3, 4],
    }
    with pytest.raises(InputError, match="line 4: su is '>60'"):
        read_column(saved("su\n30\n40\n>60\n"), "su")
