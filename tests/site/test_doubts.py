"""The one warning that a fit's doubts make."""

from sfem.site.diagnostics import FEW_DRAWS, SEVERAL_SITES
from sfem.site.doubts import Doubt, joined_warning, one_warning


def test_the_warning_has_the_code_and_the_remedy_of_the_gravest_doubt():
    (warning,) = one_warning([Doubt(SEVERAL_SITES, span=12.0), Doubt(FEW_DRAWS, draws=9.0)])
    assert warning == (
        "The data span 12 km. Check that they are on one grid, and fit only those of one site. "
        "Also, the intervals rest on only 9 effective draws."
    )
    assert warning.figures == {"span": 12.0}
    assert SEVERAL_SITES.matches(joined_warning([warning, "More."]))
    assert joined_warning(["Stored.", warning]) == f"Stored. {warning}"
