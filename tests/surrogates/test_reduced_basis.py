import numpy as np
from surrogates.small_models import two_materials

from sfem.reliability.streams import normals
from sfem.surrogates.surrogate import surrogate


def test_a_reduced_basis_gives_stresses_and_its_band_holds_its_error():
    model, u = two_materials(), normals(5, 0, 500, 7)
    stand_in = surrogate(model, "reduced_basis", size=40)
    part = model.limit_states["yield"]
    assert (
        np.median(
            np.abs(stand_in.pilot_model.components(u) - model.components(u))[:, part].max(axis=1)
        )
        < 1e-3
    )
    margins, bands = (named[:, 0] for named in stand_in.fit.banded(u))
    assert np.mean(np.abs(margins - model(u)) > bands) < 0.02
