"""Problems whose probability is known, for the tests and the benchmarks."""

import tomllib
from pathlib import Path
from typing import NamedTuple

from sfem.models.formula import Formula
from sfem.probability.marginals import DISTRIBUTIONS, Normal


class Known(NamedTuple):
    """A formula, its variables' tables, and its probability with that value's standard error."""

    g: str
    tables: dict
    pf: float
    error: float = 0.0
    correlations: tuple = ()

    @property
    def limit_state(self):
        marginals = {}
        for name, table in self.tables.items():
            parameters = {key: value for key, value in table.items() if key != "distribution"}
            marginals[name] = DISTRIBUTIONS[table["distribution"]](**parameters)
        return Formula(
            self.g, marginals, correlations={(a, b): value for a, b, value in self.correlations}
        )


def standard(g, count, **options):
    """A formula in the standard normal variables x1, x2, ..."""
    return Formula(g, {f"x{i + 1}": Normal(mean=0.0, std=1.0) for i in range(count)}, **options)


def _read():
    for name, problem in tomllib.loads(Path(__file__).with_suffix(".toml").read_text()).items():
        tables = {}
        for variable, table in problem.pop("variables").items():
            count = table.pop("count", 0)
            tables |= (
                {f"{variable}{i + 1}": table for i in range(count)} if count else {variable: table}
            )
        yield name, Known(tables=tables, **problem)


PUBLIC = dict(_read())
