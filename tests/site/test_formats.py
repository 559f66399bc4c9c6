import numpy as np
import pytest
import sounding_files as files
from sounding_files import GROUND, NAME, X, Y

from sfem.basics.errors import InputError
from sfem.site import sheets
from sfem.site.laboratory import read_values
from sfem.site.read import read_soundings

ROWS = [(1.0, 12.1, 0.05, 0.1), (1.02, 12.2, 0.051, 0.2), (1.04, 12.3, 0.052, 0.3)]
WRONG_LENGTH = {"with a wrong number of values": 1}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="cpt.txt"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("writer", [files.ags3, files.ags4])
@pytest.mark.parametrize(
    "last_cells", ['"52","300"\n', '"12.3","7","52","300"\n', '"1', '"12.3","52","30\n\n']
)
def test_an_ags_row_of_the_wrong_length_is_dropped_and_counted(saved, writer, last_cells):
    (sounding,) = read_soundings(saved(writer(ROWS).replace('"12.3","52","300"\n', last_cells)))
    assert sounding.qc.tolist() == [12.1, 12.2]
    assert sounding.dropped == WRONG_LENGTH


def test_a_short_row_gives_no_position_and_no_strength(saved):
    (sounding,) = read_soundings(saved(files.ags4(ROWS).replace(f'"{X}",', "")))
    assert sounding.x is None and "LOCA has a wrong number of values" in sounding.notes[0]
    tests = [
        ["**TRIG"],
        ["*HOLE_ID", "*SAMP_TOP", "*TRIG_CU", "*TRIG_MC"],
        ["<UNITS>", "m", "kN/m2", "%"],
    ]
    tests += [[NAME, 2, 45, 20], [NAME, 4, 21], ["**TRIX"], ["*HOLE_ID", "*TRIX_CU"], [NAME, ""]]
    found = read_values(saved(files.ags3(ROWS) + files.quoted(tests)))
    assert (found.values.tolist(), found.dropped) == ([45], WRONG_LENGTH)
    assert found.points.tolist() == [[X, Y, GROUND - 2]]


def test_a_description_may_hold_a_line_break_and_commas(saved):
    layers = [
        ["GROUP", "GEOL"],
        ["HEADING", "LOCA_ID", "GEOL_DESC"],
        ["DATA", NAME, "a, b, c, d, e\n(ALLUVIUM)"],
    ]
    assert len(read_soundings(saved(files.quoted(layers) + files.ags4(ROWS)))[0].qc) == 3


def test_edition_4_2_is_read(saved):
    text = files.ags4(ROWS).replace("SCPG", "CPTG").replace("SCPT", "CPTT")
    for old, new in {"_RES": "_QC", "_FRES": "_FS", "_PWP2": "_U2"}.items():
        text = text.replace(old, new)
    (sounding,) = read_soundings(saved(text))
    np.testing.assert_allclose(
        [sounding.depth, sounding.qc, sounding.fs, sounding.u2], np.transpose(ROWS)
    )
    assert sounding.area_ratio == 0.8


def test_two_zeros_are_no_position_and_two_positions_are_refused(saved):
    text = files.ags4(ROWS)
    row = f'"DATA","{NAME}","{X}","{Y}","{GROUND}"\n'
    zeros = f'"DATA","{NAME}","0.00","0.00","-999"\n'
    (sounding,) = read_soundings(saved(text.replace(row, zeros)))
    assert (sounding.x, sounding.y, sounding.ground) == (None, None, None)
    with pytest.raises(InputError, match="twice, at different places"):
        read_soundings(saved(text.replace(row, row + row.replace(str(X), "5"))))


def test_the_only_pore_pressure_of_ags3_is_read_with_a_note(saved):
    (sounding,) = read_soundings(saved(files.ags3(ROWS).replace("PWP2", "PWP1")))
    assert (
        sounding.u2.tolist() == [0.1, 0.2, 0.3] and "STCN_PWP1 is taken as u2" in sounding.notes[0]
    )


def test_u1_is_named_and_is_used_only_on_request(saved):
    ags = saved(files.ags4(ROWS).replace("PWP2", "PWP1"), "a.ags")
    bro = saved(files.bro(ROWS[:1]).replace("-999999,0.1,", "0.1,-999999,"), "b.xml")
    for sounding in read_soundings([ags, bro]):
        assert (
            sounding.u2 is None
            and "the pore pressure is u1, which is not used" in sounding.notes[0]
        )
    assert read_soundings(ags, columns={"u2": "SCPT_PWP1"})[0].u2.tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("kind", ["gef", "ags4", "sgf", "bro"])
def test_text_in_place_of_a_number_gets_a_note(saved, kind):
    text = files.WRITERS[kind]([(1.0, 12.125, 0.05, 0.1), *ROWS[1:]]).replace("12.125", "(12)")
    assert "qc is '(12)' in row 1" in read_soundings(saved(text))[0].notes[-1]


@pytest.mark.parametrize("code", ["#REPORTCODE= GEF-BORE-Report, 1, 0, 0\n", ""])
def test_a_borehole_among_soundings_is_skipped(saved, code):
    saved(
        f"#GEFID= 1, 1, 0\n{code}#COLUMNINFO= 1, m, top, 1\n#COLUMNINFO= 2, m, bottom, "
        "2\n#EOH=\n0 1.5\n",
        "b.gef",
    )
    skipped = []
    found = read_soundings(
        saved(files.gef(ROWS), "s.gef").parent, units={"qc": "MPa"}, on_skip=skipped.append
    )
    assert len(found) == 1 and "borehole" in skipped[0]


def test_a_gef_that_a_spreadsheet_quoted_is_read(saved):
    lines = [f'"{line}"' if "," in line else line for line in files.gef(ROWS).splitlines()]
    (sounding,) = read_soundings(saved("\n".join(lines)))
    assert (sounding.x, sounding.qc.tolist()) == (X, [12.1, 12.2, 12.3])


def test_records_on_one_line_count_towards_the_limit(saved, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 30)
    with pytest.raises(InputError, match="limit"):
        read_soundings(saved(files.gef(ROWS * 11).replace("!\n1", "!1")))


def test_xml_is_read_in_the_code_page_that_it_declares(tmp_path):
    text = files.bro(ROWS).replace("UTF-8", "windows-1251").replace(NAME, "Точка")
    (tmp_path / "a.xml").write_bytes(text.encode("cp1251"))
    assert read_soundings(tmp_path)[0].name == "Точка"
