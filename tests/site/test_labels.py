import pytest

from sfem.site.labels import labelled_facts
from sfem.site.read import read_soundings

PLACE = {"name": "CPT-01", "x": 1000, "y": 2000, "ground": 12.4}
OTHER_LINES = [
    "Water level: 1.80",
    "Groundwater elevation: 10.6",
    "Level (water): 1.8",
    "Cone ID: 4412",
    "Operator name: Kim",
    "Zero reading X: 3",
    "Inclination: X=0.1 Y=0.2",
    "Water level 1.8",
]
TABLES = [
    "Depth(m)   qc(MPa)\n    0.02     1.100\n    0.04     1.200\n",
    "Depth(m) qc(MPa)\n0.02 1.1\n10.04 12.25\n",
    "Depth (m);qc (MPa)\n0,02;1,1\n0,04;1,2\n",
]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    "labels",
    [
        "Sounding: CPT-01\nEasting: 1000.0\nNorthing: 2000.0\nElevation: 12.40",
        "Sounding: CPT-01 Date: 2020-01-01\nEasting: 1000 Northing: 2000 Ground level: 12.4 m",
        "Sounding CPT-01\nEasting 1000\nNorthing 2000\nGround level     12.4",
        "Sounding ID = CPT-01\nCoordinates: X=1000 Y=2000 Z=12.4",
        "# Name: CPT-01\n# Position X: 1000\n# State plane northing: 2000\n# Z (m NAP): 12.4",
    ],
)
def test_only_whole_labels_give_the_position(tmp_path, labels, table):
    path = tmp_path / "cpt.txt"
    path.write_text("\n".join([*OTHER_LINES, labels, *OTHER_LINES, "", table]))
    (sounding,) = read_soundings(path)
    assert {key: getattr(sounding, key) for key in PLACE} == PLACE
    assert sounding.notes == ()


@pytest.mark.parametrize(
    ("rows", "facts", "note"),
    [
        ([["Elevation", "7"], ["Ground level", "5"]], {"ground": 5}, "and not 'Elevation' (7)"),
        ([["Elevation", "(1.35)"]], {}, "'(1.35)', not clearly a number"),
        ([["Easting", "155,012"]], {}, "'155,012', not clearly a number"),
        (
            [["Inclination", "X", "3", "Y", "4"], ["Operator", "Kim", "X", "1", "Y", "2"]],
            {"x": 1, "y": 2},
            None,
        ),
        ([["x", "y"], ["km", "m"], ["1", "2"], ["Total", "2"]], {"x": 1000, "y": 2}, None),
        ([["x", "y"], ["-", "-"], ["1", "2"]], {"x": 1, "y": 2}, None),
        ([["Sounding:", "", "Date:", "2020"]], {}, None),
        (
            [["Easting / Long:", "560000"], ["Tip Net Area Ratio:", "0.8"]],
            {"x": 560000, "area_ratio": 0.8},
            None,
        ),
        ([["Easting / Long:", "-122.3"]], {"longitude": -122.3}, None),
    ],
)
def test_a_doubtful_label_gets_a_note(rows, facts, note):
    found, notes = labelled_facts([rows], ".")
    assert found == facts
    assert note in notes[0] if note else not notes
