import pytest
import sounding_files

from sfem.basics.errors import InputError
from sfem.site.columns import read_column, read_columns
from sfem.site.coordinates import Coordinates
from sfem.site.laboratory import read_values
from sfem.site.read import read_soundings


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.asc"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    ("headings", "first", "second", "position"),
    [
        ("e,N,Easting,Northing", "0.9,8,100,200", "0.8,12,100,200", [100, 200]),
        ("e,E,N", "0.9,100,200", "0.8,100,200", [100, 200]),
        ("E (m),N (m)", "100,200", "101,200", [100, 200]),
        ("E,N", "500100,7000200", "500101,7000200", [500100, 7000200]),
        ("e,N", "0.9,8", "0.8,12", None),
        ("E (MPa),N", "20,8", "20,8", None),
        ("n", "0.7", "0.7", None),
    ],
)
def test_the_letters_e_and_n_are_coordinates_only_if_they_act_as_such(
    saved, headings, first, second, position
):
    path = saved(f"depth (m),qc (MPa),su,ground,{headings}\n1,2,30,5,{first}\n2,3,35,5,{second}\n")
    (sounding,) = read_soundings(path)
    assert [sounding.x, sounding.y] == (position or [None, None])
    if position:
        assert read_values(path).points[0].tolist() == [*position, 4]
    else:
        with pytest.raises(InputError, match="no coordinates"):
            read_values(path)


@pytest.mark.parametrize(
    "text",
    [
        "Depth (m),qc (MPa),Pore pressure (u1) (kPa),Pore pressure (u2) (kPa),FS,fs "
        "(kPa)\n1,2,300,200,1.5,10\n",
        "Depth (m),Cone resistance (corrected) (MPa),Cone resistance (MPa),u2 (kPa),fs "
        "(kPa)\n1,2.2,2,200,10\n",
        "Depth,Depth,qc,fs,u\nm,ft,MPa,kPa,kPa\n1,3.28,2,10,200\n",
        "Tiefe, Conus, Reibung, PW-Druck\n(m), (MPa), (MPa), (MPa)\n1.0, 2.0, 0.01, 0.2\n",
        "Reading  Depth  Cone  Friction  Pore 2\n     No      m   MPa       MPa     MPa\n"
        "      1  1.000  2.00    0.0100  0.2000\n",
        "Rec  Depth  Time  Cone  Tilt  Friction  Rf  Pore 2\n No      m     s   MPa   deg       "
        "MPa   %     MPa\n  1  1.000  25.0  2.00  0.50    0.0100  .5  0.2000\n",
        "Depth（m）,qc（MPa）,fs（kPa）,u2（kPa）\n1,2,10,200\n",
    ],
)
def test_each_channel_is_found_among_similar_headings(saved, text):
    (sounding,) = read_soundings(saved(text).parent)
    assert [*sounding.depth, *sounding.qc, *sounding.fs, *sounding.u2] == pytest.approx(
        [1, 2, 0.01, 0.2]
    )


@pytest.mark.parametrize(
    "headings", ["No,Pen (m),Load (MPa),u2 (kPa),ground", "No,Pen,Load,u2,ground\n-,m,MPa,kPa,m"]
)
def test_a_column_gives_the_same_by_number_as_by_heading(saved, headings):
    path = saved(
        f"Position,7,8\nEasting,10\nNorthing,20\n{headings}\n1,0.02,1.1,100,5\n2,0.04,1.2,120,5\n"
    )
    (by_number,) = read_soundings(path, columns={"depth": 2, "qc": 3})
    (by_heading,) = read_soundings(path, columns={"depth": "Pen", "qc": "Load"})
    assert by_number.summary() == by_heading.summary()
    assert (by_number.x, by_number.ground, by_number.u2.tolist()) == (10, 5, [0.1, 0.12])


def test_values_that_are_named_by_number_keep_their_places(saved):
    found = read_values(saved("x,y,z,strength (kPa)\n1,2,-1,30\n"), columns={"value": 4})
    assert (found.points.tolist(), found.unit) == ([[1, 2, -1]], "kPa")


def test_a_corrected_resistance_that_serves_as_qc_is_not_corrected_again(saved):
    (sounding,) = read_soundings(
        saved("depth (m),qt (MPa),u2 (MPa)\n1,2,0.5\n"), columns={"qc": "qt"}
    )
    assert sounding.qt.tolist() == [2]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (
            "depth (m),qc (MPa),Pore pressure (u0) (kPa)\n1,2,300\n",
            "not read: 'Pore pressure (u0) (kPa)'",
        ),
        ("depth (m),qc (MPa),ground\n1,2,(1.35)\n", "ground is '(1.35)' at line 2"),
        (
            "depth (m),qc (MPa),fs (MPa)\n1,12,0.05\n2,0.05\n3,12,0.05\n",
            "differs in 1 row, first at line 3",
        ),
        ("Elevation,7\ndepth (m),qc (MPa),ground\n1,2,5\n", "and not 7"),
        ("name,depth (m),qc (MPa)\nТочка,1,2\nТочка,2,2\n".encode("cp1251"), "code page"),
    ],
)
def test_what_is_passed_over_gets_a_note(saved, content, note):
    (sounding,) = read_soundings(saved(content))
    assert note in sounding.notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("z [m],qc [MPa]\n0.02,1.1\n", "--column depth=z"),
        ("depth (m),qc (MPa)\nm,kPa\n1,2\n", "from MPa to kPa"),
        ('depth (m),qc (MPa)\n1,"2\n2,3\n', "line 2: a quotation mark"),
        ("Reading No Depth(m) qc(MPa) fs(kPa)\n1 0.02 1.1 11\n100 0.1 2 3\n", "by their numbers"),
        (
            sounding_files.workbook(
                {"a": [["job", "year"], [1, 2]], "b": [["L", "Q"], [1, 2], [2, 3]]}
            ),
            "seem to be: L, Q",
        ),
    ],
    ids=range(5),
)
def test_what_may_be_read_in_two_ways_is_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_soundings(saved(content))


def test_a_last_column_that_is_seldom_filled_is_no_sign_of_shifted_cells(saved):
    (sounding,) = read_soundings(
        saved("depth (m),qc (MPa),fs (kPa),u2 (kPa),vs\n1,2,3,4\n2,2,3,4,150\n3,2,3,4\n")
    )
    assert sounding.notes == ()


def test_names_that_look_alike_are_one_sounding(saved):
    rows = [
        "Sé\xa01,1,2".encode(),
        "Sé 1,2,2".encode("cp1252"),
        *(f"Sé  1,{depth},2".encode() for depth in (3, 4)),
    ]
    (sounding,) = read_soundings(saved(b"\n".join([b"name,depth (m),qc (MPa)", *rows])))
    assert (sounding.name, len(sounding.depth)) == ("Sé 1", 4)


def test_the_numbers_in_a_name_stay_apart(saved):
    places = Coordinates(saved("name,E,N\nCPT 11,1,2\nCPT 2,30,40\n"))
    assert places.place(["cpt-11"]) == {"x": 1, "y": 2}
    assert places.place(["CPT1-1"]) == {}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("fc;E\n31,5;31.250\n28;1.200\n", [31250, 1200]),
        ("fc;E\n31.5;31.250\n28;1.200\n", [31.25, 1.2]),
        ("e,E (MPa)\n0.9,20\n0.8,25\n", [20, 25]),
        ("specimen, E\nA 1, 31\nA 2, 28\n", [31, 28]),
    ],
)
def test_a_column_of_a_variable_is_read_in_the_light_of_the_others(saved, text, expected):
    assert read_column(saved(text), "E").tolist() == expected


def test_a_first_value_that_is_no_number_is_not_taken_for_the_heading(saved):
    with pytest.raises(InputError, match="line 2: su is '>60'"):
        read_column(saved("su\n>60\n30\n40\n"))


def test_a_blow_count_is_no_coordinate_of_a_reading(saved):
    assert set(read_columns(saved("x,value,N\n1,2,8\n2,3,12\n"), ["x", "value"], ["y"])) == {
        "x",
        "value",
    }


def test_laboratory_values_say_what_was_assumed_or_left(saved):
    rows = [
        ["x", "y", "ground", "depth (m)", "su (remoulded) (kPa)", "su (kPa)"],
        [1, 2, 5, -2, 4, 30],
    ]
    found = read_values(
        saved(sounding_files.workbook({"BH1": [*rows, [1, 2, 5, -3, 4, -999]], "BH2": rows}))
    )
    assert (found.points.tolist(), found.values.tolist()) == ([[1, 2, 3]], [30])
    assert found.dropped == {"with no value": 1}
    assert "'BH2'" in found.notes[0] and "negative" in found.notes[1]
