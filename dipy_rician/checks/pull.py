"""Maps that the prior or the constraint decides, as the unshrunk maps of some voxels show.

A prior that suits a scan pulls some voxels up and others down. One that does not, and a constraint
that the truth lies against, pull them all one way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.reader import Reader
from dipy_rician.posterior import Fit, Quantities
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.results.estimates import Estimates
from dipy_rician.unshrunk.maps import Unshrinker, Unshrunk
from dipy_rician.unshrunk.step import Step

MOST_VOXELS = 500
# Of the mean pull, in posterior standard deviations. 90% intervals then hold in 80% and in 35%.
PULL = (0.75, 2.0)
SIGNIFICANT = 4.0  # standard errors
# The prior decides if the data's standard error is this many posterior standard deviations.
OUTWEIGHED = 3.0
# By map: the least pull and the least standard error that matter. MD's are shares of it.
MATTER = {"mk": (0.05, 0.5), "md": (0.03, 0.2)}
HOPELESS = 5.0  # times that standard error
# No tissue has so low an MK, but liquids and gels do.
NO_KURTOSIS = 0.22
NEAR_THE_BOUND = 4.0  # posterior standard deviations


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

    def __str__(self) -> str:
        form = ".3g" if self.name == "md" else ".2f"
        return (
            f"{self.name.upper()} is {self.fitted:{form}} on average, where the data point to "
            f"{self.unshrunk:{form}}"
        )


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
    fit = inspection.fit._with(some, rows := np.arange(len(voxels)))
    if not (some.draws.size or some.moments or some.summaries):  # a single draw
        return {}
    if some.moments and not some.summaries:
        # The step then lacks its terms of second order, which are small beside the limits.
        gains = {"log_gain_draws": some.log_gains(rows)[:, None]}
        draw = some.parameters[:, None].copy()
        draw[..., [0, -1]] = 1
        fit = fit._with(replace(some, draws=draw, maps=some.maps | gains), rows)
    unshrinker, found = Unshrinker(fit, rows, inspection.read(voxels)[1]), {}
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


def lacks_kurtosis(found: dict[str, Pull]) -> bool:
    """Is this a liquid or a gel, in which noise puts half of the voxels below 0?"""
    mk = found.get("mk")
    return mk is not None and (mk.fitted < NO_KURTOSIS or mk.unshrunk + 2 * mk.doubt < NO_KURTOSIS)


def is_unsuited(inspection: Inspection, found: dict[str, Pull]) -> bool:
    """Does a prior that was not learned from this scan move a map?"""
    return inspection.options.prior != "learned" and any(each.matters for each in found.values())


def _about_the_constraint(inspection: Inspection, mk: Pull) -> list[Finding]:
    option = inspection.reader.option
    if mk.unshrunk < -max(MATTER["mk"][0], SIGNIFICANT * mk.doubt):
        message = (
            f"The data point to an MK of {mk.unshrunk:.2f} on average, and no medium has one below "
            "0. The b=0 volumes may be too dark, or the noise floor lower than the fit takes it: "
            f"check {option('n_coils')}, {option('sigma')} and {option('noise')}."
        )
    elif inspection.options.positive and (mk.size >= PULL[0] or mk.fitted < NEAR_THE_BOUND * mk.sd):
        message = (
            f"{mk if mk.size else f'MK is only {mk.fitted:.2f}'}, as in a liquid or a gel. The "
            "constraint keeps MK above 0, which raises it, and no interval can hold 0. For such a "
            f"phantom, give {option('positive', False)}."
        )
    else:
        return []
    return [Finding("constrained", "caution", message)]


def _about_the_prior(inspection: Inspection, found: dict[str, Pull]) -> list[Finding]:
    prior, reader = inspection.options.prior, inspection.reader
    unshrunk = f"the unshrunk maps, from {reader.either('fit.unshrunk', '--unshrunk')}"
    pulled = [each for each in found.values() if each.matters]
    level = level_of(max((each.size for each in pulled), default=0), (0, PULL[1]))
    decided, moved = [each for each in found.values() if each.decides], "; ".join(map(str, pulled))
    if hopeless := [each for each in decided if each.is_hopeless]:
        level, decided = "unreliable", hopeless
    if is_unsuited(inspection, found) and not hopeless:
        named = "The given prior" if isinstance(prior, LearnedPrior) else f"The {prior} prior"
        own = reader.option("prior", "learned")
        if reader is Reader.BIDS_APP:
            own += " on a dataset of such scans alone"
        message = (
            f"{named} does not suit this scan: {moved}. Intervals miss accordingly. Use {own}, or "
            "a prior from scans of this tissue, age and protocol."
        )
    elif decided:
        name, error = decided[0].name.upper(), decided[0].error
        cause = "the highest shell is too near the noise floor. That takes less noise or lower b"
        if np.isfinite(error):
            cause = (
                f"a voxel's own data give it only to within {error:.2g}. To do better takes less "
                "noise, or b-values further apart"
            )
            if not hopeless:
                cause += f". Else average {unshrunk}, over large regions"
        message = f"The prior decides {name}, so its intervals may miss: {cause}."
    elif pulled:
        message = (
            f"The learned prior could not follow this scan: {moved}. Intervals miss accordingly. "
            f"Average {unshrunk}."
        )
    else:
        return []
    return [Finding("prior", level, message)]


def pull_findings(inspection: Inspection, found: dict[str, Pull]) -> list[Finding]:
    if not lacks_kurtosis(found):
        return _about_the_prior(inspection, found)
    # The constraint alone leaves MK low. A prior of tissue does not.
    foreign = isinstance(inspection.options.prior, LearnedPrior)
    foreign &= found["mk"].fitted > NO_KURTOSIS
    constraint = _about_the_constraint(inspection, found["mk"])
    return [
        *constraint,
        *(_about_the_prior(inspection, found) if foreign or not constraint else []),
    ]
