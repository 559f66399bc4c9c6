"""Placing soundings by a table of coordinates."""

import pytest
import sounding_files as files
from sounding_files import ROWS, X

from sfem.basics.errors import InputError
from sfem.site.read import read_soundings


@pytest.mark.parametrize(
    "table",
    [
        "Survey\nID;UTM32-N;UTM32-E;NN2000-Z\nA;20,5;10,5;3\n",
        "which\tx\ty\tz\nSø 1\t10.5\t20.5\t3\n",
    ],
)
def test_a_folder_is_placed_by_a_table_of_coordinates(tmp_path, table):
    (tmp_path / "a.gef").write_text(files.gef(ROWS), "utf-8")
    (tmp_path / "b.gef").write_text(files.gef(ROWS, name="other"), "utf-8")
    (tmp_path / "photo.jpg").write_bytes(b"\xff")
    (tmp_path / "places.csv").write_text(table, "utf-8")
    with pytest.warns(UserWarning, match="Skipped .*photo.jpg"):
        first, second = read_soundings(tmp_path, coordinates=tmp_path / "places.csv")
    assert (first.x, first.y, first.ground) == (10.5, 20.5, 3)
    assert second.x == X and second.notes[-1] == "is not in places.csv"


@pytest.mark.parametrize(
    "table", ["name,lon,lat\nA,5.1,52.3\n", "name,x,y\nA,5.1001,52.3002\nB,5.1004,52.3001\n"]
)
def test_degrees_are_refused(saved, table):
    with pytest.raises(InputError, match="longitude and latitude"):
        read_soundings(saved(files.gef(ROWS)), coordinates=saved(table, "places.csv"))


def test_half_a_position_is_refused(saved):
    with pytest.raises(InputError, match="line 2: 'cpt' has only one of x and y"):
        read_soundings(
            saved(files.gef(ROWS)), coordinates=saved("name,x,y\ncpt,,5\n", "places.csv")
        )
