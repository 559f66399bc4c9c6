"""Reading values at points."""

import numpy as np
import pytest
import sounding_files as files
from sounding_files import GROUND, NAME, ROWS, X, Y

from sfem.site.laboratory import read_values


@pytest.mark.parametrize("levels", [(10, 10, 12), (9, 7, 10)])
def test_an_elevation_beside_depths_is_the_grounds_or_the_samples(saved, levels):
    text = "x,y,Elevation,depth (m),su\n0,0,{},1,20\n0,0,{},3,30\n5,0,{},2,25\n".format(*levels)
    assert read_values(saved(text)).points[:, 2].tolist() == [9, 7, 10]


def test_the_stages_of_a_triaxial_specimen_are_one_value(saved):
    tests = [
        ["GROUP", "TRIT"],
        ["HEADING", "LOCA_ID", "SAMP_TOP", "SPEC_DPTH", "TRIT_TESN", "TRIT_CU"],
        ["UNIT", "", "m", "m", "", "kPa"],
        *(
            ["DATA", NAME, *row]
            for row in ([2, 2.1, "", ""], [2, 2.1, 1, 30], [2, 2.1, 2, 34], [5, "", 1, 50])
        ),
    ]
    found = read_values(saved(files.ags4(ROWS) + files.quoted(tests)))
    assert (
        found.values.tolist() == [32, 50]
        and found.unit == "kPa"
        and found.dropped == {"with no value": 1}
    )
    np.testing.assert_allclose(found.points, [[X, Y, GROUND - 2.1], [X, Y, GROUND - 5]])
