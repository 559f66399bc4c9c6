"""How samples with no answer are reported: by a note, by a warning, or by giving no Pf."""

from dataclasses import replace

from sfem.basics.diagnostics import Message
from sfem.reliability.results import SamplingResult, is_mostly_unsolved

NEGLIGIBLE_SHARE = 0.01
"""The share of Pf below which samples with no answer get a note in place of a warning."""

UNSOLVED = Message("sampling.unsolved", "{account}.")
UNSOLVED_SHARE = Message("sampling.unsolved_share", "{account} (they make up {share:.1%} of Pf).")


def with_unsolved(result: SamplingResult, sentence: str, as_safe: float | None) -> SamplingResult:
    """Report the samples that had no answer.

    Parameters
    ----------
    sentence
        How many there were, why, and how they count; without a full stop.
    as_safe
        Pf if they were all safe. It is None where the user has chosen how they count, and their
        share of Pf is then no reason to doubt it.
    """
    if as_safe is None or not result.pf:
        return replace(result, warnings=(*result.warnings, UNSOLVED(account=sentence)))
    share = min(max(1 - as_safe / result.pf, 0.0), 1.0)
    result = replace(result, details=result.details | {"unsolved_share": share})
    diagnostic = UNSOLVED_SHARE(account=sentence, share=share)
    if share < NEGLIGIBLE_SHARE:
        return replace(result, notes=(*result.notes, diagnostic))
    never_solved = result.pf == share == 1  # the sampler's own status says so
    if (
        is_mostly_unsolved(result)
        and result.status != "interrupted"
        and (result.answered or not never_solved)
    ):
        status = (
            f"{share:.0%} of Pf comes from samples with no answer, so it is only an upper bound"
        )
        result = replace(result, status=status)
    return replace(result, warnings=(*result.warnings, diagnostic))
