import pytest

from sfem.mesh.box import box_mesh


@pytest.mark.parametrize(
    ("where", "columns"),
    [
        ("x < 1e-9", [0]),
        ("abs(x - 0.3) < 1e-12", [3]),
        ("x < 1E-6 or x > 1 - 1E-6", [0, 10]),
        ("x < 1e-9 or x == 0.3", [0, 3]),
        ("x > 0.999999", [10]),
        ("x >= 0.900000001", [10]),
        ("not x > 0.30000000000000004", [0, 1, 2, 3]),
        ("0.1 < x < 0.3", [2]),
    ],
)
def test_a_condition_may_bring_its_own_margin(where, columns):
    mesh = box_mesh([1.0], [10])
    assert mesh.select_nodes(where=where).tolist() == columns
