"""A small synthetic site that the tests of a fit share."""

from dataclasses import replace

import numpy as np
from synthetic_sites import Site

from sfem.site.covariance import LayerCovariance, Parameters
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


def deviance_by_definition(layer, model, parameters):
    kriging = LayerCovariance(layer, model, layer.z.mean())
    matrix, design = kriging.covariance(parameters), kriging.design
    information = design.T @ np.linalg.solve(matrix, design)
    trend = np.linalg.solve(information, design.T @ np.linalg.solve(matrix, layer.values))
    residuals, dof = layer.values - design @ trend, len(layer) - model.terms
    scatter = residuals @ np.linalg.solve(matrix, residuals) / dof
    return np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1] + dof * np.log(
        scatter
    ), trend
