"""Soundings through a random field whose parameters are known, for the tests and the benchmarks."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import signal, special
from scipy.spatial.distance import cdist

from sfem.site.covariance import LayerCovariance, Model, Parameters
from sfem.site.layer import Profiles
from sfem.site.sounding import Sounding

STEP = 0.02


@dataclass(frozen=True)
class Site:
    """ln qc = slope × depth + std × g + h + offsets + noise, with the product kernel; the ground is
    at elevation 0.
    """

    count: int = 8
    thickness: float = 10.0
    width: float = 30.0
    vertical_scale: float = 0.5
    horizontal_scale: float = 15.0
    std: float = 0.3
    noise: float = 0.05
    offset: float = 0.0
    slope: float = 0.03
    regional_std: float = 0.0
    regional_scale: float = 40.0

    @property
    def depth(self):
        return (np.arange(round(self.thickness / STEP)) + 0.5) * STEP

    @property
    def between(self):
        return -self.thickness, 0.0

    def soundings(self, seed, plan=None):
        rng = np.random.default_rng(seed)
        plan = (
            rng.uniform(0, self.width, (self.count, 2)) if plan is None else np.asarray(plan, float)
        )
        across = np.linalg.cholesky(
            np.exp(-2 * cdist(plan, plan) / self.horizontal_scale) + 1e-12 * np.eye(len(plan))
        )
        rho = np.exp(-2 * STEP / self.vertical_scale)
        steps = rng.standard_normal((len(plan), len(self.depth)))
        steps[:, 1:] *= np.sqrt(1 - rho**2)
        logs = self.slope * self.depth + self.std * across @ signal.lfilter([1], [1, -rho], steps)
        logs += self.noise * rng.standard_normal(logs.shape) + self.offset * rng.standard_normal(
            (len(plan), 1)
        )
        regional = np.exp(-2 * cdist(plan, plan) / self.regional_scale) + 1e-12 * np.eye(len(plan))
        logs += (
            self.regional_std * np.linalg.cholesky(regional) @ rng.standard_normal((len(plan), 1))
        )
        return [
            Sounding(name=f"CPT{number}", depth=self.depth, qc=np.exp(values), x=x, y=y, ground=0.0)
            for number, ((x, y), values) in enumerate(zip(plan.tolist(), logs, strict=True), 1)
        ]

    def real_pf(self, soundings, fit, stated=1e-3, uncertainty=True):
        """The true chance that the layer's mean at the site's centre is below the fit's `stated`
        quantile of it.

        The error of universal kriging with the true covariance is independent of all that a fit
        learns from the residuals, so it is integrated exactly. That leaves the mean over sites as
        it is, and far less rough. So does the average of the two tails.
        """
        layer = fit.layer
        levels = np.unique(layer.z)
        points = np.column_stack([np.full((len(levels), 2), self.width / 2), levels])
        weights = np.full((1, len(levels)), 1 / len(levels))
        used = fit.equivalent
        if not uncertainty:
            best = {name: getattr(fit, name).value for name in vars(used) if hasattr(fit, name)}
            used = replace(used, **best, dof=1e9)
        kriging = LayerCovariance(layer, Model(fit.correlation, fit.trend), fit.centre)
        mean, variance = kriging.predictor(points, weights)(used.parameters)
        centre = mean[0]
        half_width = -special.stdtrit(used.dof, stated) * used.std * np.sqrt(variance[0, 0])

        noise = self.noise / np.sqrt(layer.height / STEP)
        ratios = np.array([noise, self.offset, self.regional_std]) / self.std
        true = Parameters(self.vertical_scale, self.horizontal_scale, *ratios, self.regional_scale)
        means = Profiles(soundings, self.between, None, False).binned(layer.height, "mean")[0]
        mean, variance = LayerCovariance(means, Model(), fit.centre).predictor(points, weights)(
            true
        )
        margins = np.array([centre - mean[0], mean[0] - centre]) - half_width
        return float(special.ndtr(margins / (self.std * np.sqrt(variance[0, 0]))).mean())


def write_gef(folder, sounding, depth, qc, fs, u2):
    """A GEF file at a sounding's place, with the ground at elevation 8, from readings in kPa."""
    header = f"""#GEFID= 1, 1, 0
#COMMENT= Synthetic: drawn from a random field for the example of sfem. It describes no real site.
#TESTID= {sounding.name}
#COLUMN= 4
#COLUMNINFO= 1, m, penetration length, 1
#COLUMNINFO= 2, MPa, cone resistance, 2
#COLUMNINFO= 3, MPa, sleeve friction, 3
#COLUMNINFO= 4, MPa, pore pressure u2, 6
#XYID= 0, {sounding.x}, {sounding.y}
#ZID= 0, 8.0
#MEASUREMENTVAR= 3, 0.8, -, net area ratio
#EOH=
"""
    rows = zip(depth, qc / 1000, fs / 1000, u2 / 1000, strict=True)
    text = header + "".join("{:.2f} {:.3f} {:.3f} {:.3f}\n".format(*row) for row in rows)
    (folder / f"{sounding.name}.gef").write_text(text, "utf-8")


def write_example(folder):
    """The soundings and tests of cases/site: su = 36 kPa × exp(0.035 depth + 0.2 g), and a cone
    factor of 14.
    """
    site = Site(
        thickness=14, vertical_scale=2.5, horizontal_scale=25, std=0.2, slope=0.035, offset=0.03
    )
    plan = [(1002, 2003), (1011, 1996), (1018, 2002), (1027, 1998), (1036, 2004), (1045, 1999)]
    tests, rng = ["name,x,y,z,su (kPa)"], np.random.default_rng(0)
    for each in site.soundings(0, plan):
        depth, su = each.depth[1::2] + STEP / 2, 36 * each.qc[1::2]
        u2 = 9.81 * np.maximum(depth - 1, 0) + 7 * su
        qc = 14 * su + 18 * depth - 0.2 * u2
        write_gef(folder / "soundings", each, depth, qc, 0.55 * su, u2)
        for row in (60, 160, 260) if each.name in ("CPT2", "CPT3", "CPT5") else ():
            value = su[row - 2 : row + 3].mean() * np.exp(0.15 * rng.standard_normal())
            tests.append(f"BH{each.name[3:]},{each.x},{each.y},{8 - depth[row]:.2f},{value:.0f}")
    (folder / "tests.csv").write_text("\n".join(["Synthetic triaxial tests", *tests, ""]), "utf-8")


if __name__ == "__main__":
    write_example(Path(__file__).parents[1] / "cases" / "site")
