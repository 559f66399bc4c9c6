"""Lines of the table of facts that all models on a mesh have."""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.fields.inputs import RandomInputs


def input_facts(random: RandomInputs) -> dict[str, str]:
    """Return a line for each random field and variable, by its label."""
    facts = {}
    for name, discrete in random.fields.items():
        facts[f"Field {name}"] = f"{discrete.field.marginal}; {discrete.method}"
    for name, marginal in random.variables.marginals.items():
        facts[f"Variable {name}"] = str(marginal)
    return facts


def resultant(forces: Floats) -> str:
    """Write the sum of (P, dimension) forces as a vector, with its round-off set to zero."""
    total = forces.sum(axis=0)
    total = np.where(np.abs(total) > 1e-12 * np.abs(forces).sum(), total, 0.0)
    return f"({', '.join(f'{component:.6g}' for component in total)})"
