"""A small synthetic site that the tests of a fit share."""

from dataclasses import replace

from synthetic_sites import Site

from sfem.site.covariance import Parameters
from sfem.site.layer import Profiles

SITE = Site(count=6, thickness=6, width=15)


SOME = Parameters(0.6, 9.0, 0.3, 0.4, 0.7, 25.0)


def binned(soundings, between):
    return Profiles(soundings, between, None, False).binned(0.2, "mean")[0]


def ragged(site):
    cuts = (slice(20 * (number % 2), len(site.depth) - 30 * number) for number in range(site.count))
    return [
        replace(sounding, depth=sounding.depth[cut], qc=sounding.qc[cut])
        for sounding, cut in zip(site.soundings(1), cuts, strict=True)
    ]
