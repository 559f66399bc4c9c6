import pytest

import sfem
from sfem.report.figures.responses import pictures
from sfem.report.style import as_png


def test_stored_results_give_the_histograms_and_the_indices(tmp_path):
    case = {
        "model": {"type": "formula"},
        "variables": {
            name: {"distribution": "normal", "mean": 0, "std": std}
            for name, std in (("a", 1), ("b", 2))
        },
        "limit_states": {"$sum$": {"g": "a + b"}, "fixed": {"g": "2"}, "skew": {"g": "exp(a)"}},
        "analyses": {name: {"method": name, "samples": 2000} for name in ("moments", "sobol")}
        | {"form": {"method": "form"}},
    }
    sfem.run(case).save(tmp_path / "results.json")
    results = sfem.load_results(tmp_path)
    histograms, indices = pictures(results.analyses)
    assert (
        len(histograms.figure.axes) == 3
        and histograms.figure.axes[0].patches[0].get_data().values.sum() == 2000
    )
    found = results["sobol"].responses["$sum$"]
    widths = [bar.get_width() for bar in indices.figure.axes[0].patches]
    assert widths == pytest.approx(
        [found.first_order["b"], found.first_order["a"], found.total["b"], found.total["a"]]
    )
    assert all(as_png(drawn.figure).startswith(b"\x89PNG") for drawn in (histograms, indices))
