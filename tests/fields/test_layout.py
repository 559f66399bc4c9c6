"""Fields of one relation share its error, in every kind of model."""

import numpy as np
import pytest
from fields.field_points import cloud, grid

import sfem
from cases import ROOT
from sfem.fields.inputs import RandomInputs
from sfem.site.relations import Relation, form_of

ERROR = 0.2


def clay(group, error=ERROR):
    """A strength of 40 whose only sizeable uncertainty is the relation's error."""
    data = sfem.Readings([[0.0, 1.0]], [40.0], 1e-3, relation_error=error, relation_group=group)
    return sfem.RandomField(
        sfem.LogNormal(mean=40, cov=1e-3), sfem.Exponential(length=5.0), data=data
    )


def piles(first, second):
    layers = {
        "upper": sfem.Layer(top=0.0, bottom=5.0, cohesion=first),
        "lower": sfem.Layer(top=5.0, bottom=10.0, cohesion=second),
    }
    model = {"piles": {"p": sfem.Pile(diameter=1.0, length=10.0)}, "layers": layers}
    capacity = 40 * np.pi * 10
    return sfem.Piles(**model, limit_states={"slips": f"p - {capacity * np.exp(-3 * ERROR)}"})


def footing(first, second):
    model = {"breadth": 2.0, "unit_weight": 0.0, "friction": 0.0, "blocks": 3}
    level = sfem.Footing(**model, cohesion=40.0, load=sfem.Normal(mean=1, std=0.1))
    load = max(level.mean_value().responses.values())
    return sfem.Footing(
        **model,
        cohesion="(a + b) / 2",
        fields={"a": first, "b": second},
        load=load * np.exp(-3 * ERROR),
    )


def external(first, second):
    def margin(a, b):
        return (a.mean() + b.mean()) / 2 - 40 * np.exp(-3 * ERROR)

    return sfem.ExternalModel(margin, np.array([[0.0, 1.0], [1.0, 1.0]]), {"a": first, "b": second})


@pytest.mark.parametrize("model", [piles, footing, external])
@pytest.mark.parametrize(
    ("groups", "beta"), [(("cone", "cone"), 3.0), (("one", "other"), 3.0 * np.sqrt(2))]
)
def test_an_error_that_is_shared_does_not_average_out(model, groups, beta):
    built = model(*map(clay, groups))
    result = sfem.form(getattr(built, "limit_state", built))
    assert result.beta == pytest.approx(beta, abs=0.02)
    assert sum(name.endswith(".relation") for name in result.importance) == len(set(groups))


def test_each_field_takes_the_shared_error_at_its_own_size_on_a_finer_mesh_too():
    fields = {
        "a": clay("cone"),
        "apart": clay(None),
        "b": clay("cone", 0.1),
        "c": clay("cone", 0.3),
    }
    coarse = RandomInputs(
        {"q": sfem.Normal(mean=0, std=1)}, fields, None, dict.fromkeys(fields, cloud(2, 2))
    )
    fine = coarse.refined(dict.fromkeys(fields, grid(3, 1)))
    for inputs in coarse, fine:
        u = np.zeros((1, inputs.dimension))
        u[0, coarse.sources["a+b+c.relation"]] = 1
        values = inputs.values(u)
        logs = [np.log(values[name] / 40).mean() for name in fields]
        assert logs == pytest.approx([0.2, 0, 0.1, 0.3], abs=1e-4)
    gradient = coarse.pullback(
        np.zeros((1, coarse.dimension)), dict.fromkeys(fields, np.ones((1, 2)))
    )
    assert gradient[0, coarse.sources["a+b+c.relation"]] == pytest.approx(
        2 * 40 * (0.2 + 0.1 + 0.3), rel=1e-4
    )


def test_fits_by_one_formula_are_of_one_group_whatever_their_constants():
    same = [
        Relation("undrained_strength", 0.2, nkt=14, unit_weight=18),
        Relation("undrained_strength", 0.1, nkt=12.5, unit_weight=19, water_level=-2),
        Relation("qnet/15.5", 0.2, unit_weight=18),
    ]
    others = [
        Relation("constrained_modulus", 0.2),
        Relation("friction_angle", 0.1),
        Relation("max(qt, u2) / 9", 0.1),
    ]
    assert len({form_of(relation.described()) for relation in same}) == 1
    assert len({form_of(relation.described()) for relation in same + others}) == 4
    stored = sfem.read_fit(ROOT / "cases" / "site" / "fit")
    assert stored.field().data.relation_group == form_of(same[0].described())
    assert stored.field(relation_group="crust").data.relation_group == "crust"
