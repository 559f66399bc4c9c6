"""The result of `next_sounding`."""

from dataclasses import dataclass, field

from sfem.reliability.results import Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NextSoundingResult(Result):
    """What one more sounding would tell. Every share is one of the margin's variance at failure.

    Attributes
    ----------
    candidates
        A row for each place, in the order of x: its ``x``, the share ``variance_removed`` that a
        sounding there would remove, and that share's ``standard_error`` from the sampling.
    best_x
        The place of the largest share.
    laboratory_share
        The share due to the fits' transformation errors, which only laboratory tests can remove.
    sources
        The share of each variable, field and parameter of a fit. These sum to one.
    fields, depth
        The fields that the sounding measures, and its depth if that is limited.
    pf
        The failure probability of the analysis whose failures were used.
    """

    candidates: tuple[dict[str, float], ...] = ()
    best_x: float | None = None
    laboratory_share: float | None = None
    sources: dict[str, float] = field(default_factory=dict)
    fields: tuple[str, ...] = ()
    depth: float | None = None
    pf: float | None = None

    @property
    def best_share(self) -> float | None:
        """The fraction of the margin's variance that a sounding at `best_x` would remove.

        It is None if there are no candidates.
        """
        return max((row["variance_removed"] for row in self.candidates), default=None)

    def headline(self) -> str:
        """The best x, and the fraction of the variance that a sounding there would remove."""
        if self.best_x is None:
            return super().headline()
        text = f"a sounding at x = {self.best_x:.10g} would remove {self.best_share:.1%}"
        text += " of the margin's variance at failure"
        if self.laboratory_share:
            text += f"; only laboratory tests could remove another {self.laboratory_share:.1%}"
        return text
