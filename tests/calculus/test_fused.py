import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfem.calculus import fused
from sfem.calculus.expressions import Expression

LEAVES = st.sampled_from(
    ["table", "strided", "row", "column", "single", "whole", "2", "0", "0.3", "pi"]
)
FORMS = [
    "({} + {})",
    "({} - {})",
    "{} * {}",
    "{} / {}",
    "min({}, {})",
    "max({}, {})",
    "sqrt({})",
    "({})**2",
]
FORMS += ["({})**3", "exp({})", "(-{})", "({} < {})"]
TEXTS = st.recursive(
    LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=8
)


def tables(rows, columns):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(rows, columns))
    table.flat[:4] = [np.nan, np.inf, 0.0, -np.inf][: table.size]
    return {
        "table": table,
        "strided": rng.normal(size=(columns, rows)).T,
        "row": rng.normal(size=(1, columns)),
        "column": rng.normal(size=(rows, 3))[:, 1:2],
        "single": np.array([[-0.7]]),
        "whole": np.broadcast_to(np.arange(columns), (rows, columns)),
    }


@given(TEXTS, st.sampled_from([(5, 37), (1, 8), (9, 3), (4, 1)]))
def test_a_fused_expression_has_numpys_values_to_the_last_bit(text, shape):
    expression = Expression(f"table * 1 + {text}")
    values = {name: table for name, table in tables(*shape).items() if name in expression.names}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fused, "_LEAST_SIZE", 0)
        np.testing.assert_array_equal(
            fused.evaluate(expression, values), expression.evaluate(values), strict=True
        )


@pytest.mark.parametrize(
    "text", ["a", "exp(a)", "a * b + b", "+".join(["a"] * 900), "-" * 240 + "a"], ids=len
)
@pytest.mark.parametrize("shape", [(3, 7000), (21000,), (3, 2, 7000)], ids=len)
def test_a_large_array_takes_any_expression(text, shape):
    values, expression = (
        {"a": np.random.default_rng(0).normal(size=shape), "b": 0.5},
        Expression(text),
    )
    np.testing.assert_array_equal(
        fused.evaluate(expression, values), expression.evaluate(values), strict=True
    )


def test_a_program_may_leave_several_results_and_refuses_tables_that_do_not_broadcast():
    a, b = np.arange(22.0).reshape(2, 11), np.array([[2.0], [3.0]])
    np.testing.assert_array_equal(
        fused.run((0, 1, "Mult", "1.5"), [a, b], 2), np.stack([a * b, 0 * a + 1.5], axis=1)
    )
    assert fused.run((0, 0, "Add"), [a[:, :0]]).shape == (2, 1, 0)
    with pytest.raises(ValueError, match="broadcast"):
        fused.run((0, 1, "Add"), [a, a[:, :9]])
