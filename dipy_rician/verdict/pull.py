"""Maps that the prior decides, as the unshrunk maps of some voxels show.

A prior that suits a scan pulls some voxels up and others down. One that does not pulls them
all one way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_rician.findings.finding import Finding, finding, level_of
from dipy_rician.posterior import Fit, Quantities
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.results.estimates import Estimates
from dipy_rician.unshrunk.maps import Unshrinker, Unshrunk
from dipy_rician.unshrunk.step import Step
from dipy_rician.verdict.inspection import Inspection

MOST_VOXELS = 500
# Of the mean pull, in posterior standard deviations. 90% intervals then hold in 80% and in 35%.
PULL = (0.75, 2.0)
SIGNIFICANT = 4.0  # standard errors
# The prior decides if the data's standard error is this many posterior standard deviations.
OUTWEIGHED = 3.0
# By map: the least pull and the least standard error that matter. MD's are shares of it.
MATTER = {"mk": (0.05, 0.5), "md": (0.03, 0.2)}
HOPELESS = 5.0  # times that standard error


class Pull(NamedTuple):
    """Of one map, in a typical voxel."""

    name: str
    fitted: float
    unshrunk: float  # this and `doubt` are NaN if no voxel's data say enough
    doubt: float  # of that mean
    sd: float  # of one voxel's posterior
    error: float  # of one voxel, from its data alone; infinite if they say too little

    @property
    def _limits(self) -> np.ndarray:
        return np.multiply(MATTER[self.name], self.fitted if self.name == "md" else 1)

    @property
    def size(self) -> float:
        """In posterior standard deviations; 0 if it could be chance."""
        pull = abs(self.fitted - self.unshrunk)
        return pull / self.sd if self.sd and pull > SIGNIFICANT * self.doubt else 0.0

    @property
    def matters(self) -> bool:
        return self.size >= PULL[0] and abs(self.fitted - self.unshrunk) > self._limits[0]

    @property
    def decides(self) -> bool:
        return self.is_hopeless or self.error > max(OUTWEIGHED * self.sd, self._limits[1])

    @property
    def is_hopeless(self) -> bool:
        return HOPELESS * self._limits[1] < self.error < np.inf


def _posterior_sd(estimates: Estimates, name: str, result: Unshrunk) -> np.ndarray:
    if estimates.summaries:
        return estimates.summaries[f"{name}_std"]
    return estimates.moments[name][:, 1] if estimates.moments else result.draws[..., 0].std(axis=1)


def _error_of_bend(fit: Fit, step: Step) -> np.ndarray:
    """That of V over MD². MK's own is smaller where MK is high, be it by the prior's doing."""
    mean_of_v = fit._signal.constraint.bounded
    md = fit._estimates.parameters[:, 1] / step.units[0]
    return np.sqrt(step.covariance[:, mean_of_v, mean_of_v].clip(0)) / md**2


def pulls(inspection: Inspection) -> dict[str, Pull]:
    """By the names of those maps in `MATTER` that the model has."""
    if not inspection.has_signal.any():
        return {}
    # Those that are lost in the noise have a finding of their own.
    limited = inspection.estimates.maps["noise_limited"][inspection.rows.clip(0)]
    voxels = inspection.pick(inspection.has_signal & ~limited, MOST_VOXELS)
    if not len(voxels):
        return {}
    some = inspection.estimates.take(inspection.rows.flat[voxels])
    # Leaving out the other flagged voxels would hide a prior that is at odds with most of them.
    every = np.ones(len(voxels), bool)
    some = replace(some, maps=some.maps | {"converged": every, "constrained": ~every})
    fit = inspection.fit._with(some, rows := np.arange(len(voxels)))
    if not (some.draws.size or some.moments or some.summaries):  # a single draw
        return {}
    if some.moments and not some.summaries:
        # The step then lacks its terms of second order, which are small beside the limits.
        gains = {"log_gain_draws": some.log_gains(rows)[:, None]}
        draw = some.parameters[:, None].copy()
        draw[..., [0, -1]] = 1
        fit = fit._with(replace(some, draws=draw, maps=some.maps | gains), rows)
    measured = inspection.fit._measurements(inspection.data, voxels)
    unshrinker, found = Unshrinker(fit, rows, measured), {}
    own = Quantities(fit, rows, some.parameters[:, None])
    for name in (each for each in MATTER if each in fit._signal.draw_names):
        result = unshrinker(name)
        value, std = result.value[:, 0], result.std[:, 0]
        sd = _posterior_sd(some, name, result)
        errors = _error_of_bend(fit, unshrinker.step) if name == "mk" else std
        error = np.median(np.where(std > 0, errors, np.inf))
        found[name] = Pull(name, np.median(own[name]), np.nan, np.nan, np.median(sd), error)
        if (known := std > 0).any():
            # Capped, so that a few bright voxels do not speak for the scan.
            weights = np.maximum(std[known], np.quantile(std[known], 0.25)) ** -2
            weights /= weights.sum()
            found[name] = found[name]._replace(
                fitted=weights @ own[name][known, 0],
                unshrunk=weights @ value[known],
                doubt=np.hypot.reduce(weights * std[known]),
            )
    return found


def pull_findings(inspection: Inspection) -> list[Finding]:
    """Report a prior that moves a map in the typical voxel, or that decides it."""
    found, prior = pulls(inspection).values(), inspection.options.prior
    if hopeless := [each for each in found if each.is_hopeless]:
        details = {"map": hopeless[0].name, "error": hopeless[0].error}
        return [finding("prior.decides", "unreliable", **details, hopeless=True)]
    pulled = [each for each in found if each.matters]
    level = level_of(max((each.size for each in pulled), default=0), (0, PULL[1]))
    maps = {each.name: (each.fitted, each.unshrunk) for each in pulled}
    if pulled and prior != "learned":
        named = "given" if isinstance(prior, LearnedPrior) else prior
        return [finding("prior.unsuited", level, prior=named, maps=maps)]
    if decided := [each for each in found if each.decides]:
        error = decided[0].error if np.isfinite(decided[0].error) else None
        return [finding("prior.decides", level, map=decided[0].name, error=error, hopeless=False)]
    return [finding("prior.lagging", level, maps=maps)] if pulled else []
