"""The strip footing: one search for the critical surface, and a design that repeats it."""

from pathlib import Path

from harness import Row, best_time

from sfem.study.design import design
from sfem.study.run import run

CASE = Path(__file__).parents[1] / "cases" / "footing.toml"


def measure() -> list[Row]:
    """Time all that follows reading the case file, the deterministic surface included."""

    def index() -> float:
        return run(CASE, only="form")["form"].beta

    def breadth() -> float:
        return design(CASE, "model.breadth", beta=3.8, between=(1.5, 4.0), only="form").value

    return [
        _row(
            "Footing: critical surface, 57 unknowns", best_time(index), 1.0, "beta", index(), 3.142
        ),
        _row(
            "Footing: design for beta = 3.8",
            best_time(breadth, 2),
            10.0,
            "breadth",
            breadth(),
            2.227,
        ),
    ]


def _row(
    subject: str, seconds: float, most: float, name: str, found: float, expected: float
) -> Row:
    met = seconds < most and abs(found - expected) < 0.002
    return Row(
        subject,
        f"{seconds:.2f} s, {name} {found:.3f}",
        target=f"under {most:g} s, {expected}",
        met=met,
    )
