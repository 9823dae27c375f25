"""The options that all models share, each declared once.

The models' keywords, the commands' flags, the help of both, a saved fit, the record of a run and a
checkpoint's identity all follow from `Options`.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dipy_rician.inputs.b_values import B_RANGE
from dipy_rician.inputs.dipy_keywords import name_of_fit_method, read_fit_method
from dipy_rician.inputs.gradients import RUNS_EXAMPLE, Scheme
from dipy_rician.noise.choice import NOISES, NoiseChoice
from dipy_rician.noise.model import FEWEST_COILS, GAUSSIAN, MAX_COILS, NoiseModel, chi_noise
from dipy_rician.plan import Decision
from dipy_rician.priors.learned import LearnedPrior, as_plain, from_plain
from dipy_rician.priors.spatial import SpatialPrior
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arguments import array, choice, number, whole_number
from dipy_rician.support.declarations import declared_in, option, read_all

LARGEST_BLOCK_RADIUS = 12
PRIORS = ("weak", "flat", "learned")
# The options that the survey decides and the sampler reads. The others shape the scan itself.
DECIDED = ("n_coils", "positive")
FOR_DIPY = "Has no effect, and is accepted so that calls of DIPY run unchanged."


def _prior(name: str, value: Any) -> str | LearnedPrior:
    if isinstance(value, LearnedPrior) or (isinstance(value, str) and value in PRIORS):
        return value
    remedy = " Read a file with load_prior." if isinstance(value, str | os.PathLike) else ""
    raise ValueError(
        f"prior must be one of {', '.join(map(repr, PRIORS))} or a LearnedPrior, not "
        f"{value!r}.{remedy}"
    )


def _run_labels(name: str, value: Any) -> tuple:
    labels = array(name, value)
    if labels.ndim != 1 or labels.dtype.kind not in "fiubUO" or (labels != labels).any():
        raise ValueError(f"runs must hold a number or a string for each volume. {RUNS_EXAMPLE}")
    return tuple(labels.tolist())


def _b_value(name: str, value: Any) -> float:
    """Take infinity as the largest b-value there can be, since JSON has no word for it."""
    return min(number(name, value, 0, np.inf), B_RANGE[1])


def _thread_count(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or value is True or value == 0:
        raise ValueError(
            f"num_threads must be None, a number of threads, or negative to count back from "
            f"all cores, not {value!r}."
        )
    return int(value)


def _sigma(name: str, sigma: Any) -> float | np.ndarray | str | None:
    if isinstance(sigma, str) and sigma == "pooled":
        return sigma
    values = np.array(array(name, sigma))  # a copy, which later changes to the map do not reach
    if values.dtype.kind not in "fiu" or (values.ndim == 0 and not 0 < values < np.inf):
        raise ValueError(
            f'sigma must be None, "pooled", a number above 0 or a map of them, not {sigma!r}.'
        )
    return values if values.ndim else float(values)


def _extent(name: str, value: Any) -> float | tuple[float, ...]:
    factors = tuple(number(name, each, 1, 100) for each in np.ravel(array(name, value)).tolist())
    return factors if len(factors) != 1 else factors[0]


def _regularization(name: str, value: Any) -> str | SpatialPrior | None:
    named = isinstance(value, str) and value in ("gaussian", "edge")
    if not (named or isinstance(value, SpatialPrior | None)):
        raise ValueError(
            f'regularization must be None, "gaussian", "edge" or a SpatialPrior, not {value!r}.'
        )
    return value


def _min_signal(name: str, value: float) -> float:
    if value <= 0:
        raise ValueError(f"min_signal must be above 0, as in DIPY, not {value}.")
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """Make one with `read_options`. A saved fit that predates an option gets its default."""

    survey: bool = option(
        True,
        "Look at the scan before the fit, repair what can be repaired, and decide each option that "
        "is not given. False fits every measurement as it is, under Rice noise of one coil, as in "
        "the paper.",
        choice,
        (True, False),
    )
    bmin: float | None = option(
        None,
        "Leave out the shells below this b-value, and b=0 with them. Unless given, they are left "
        "out if perfusion or too dark a b=0 would bias the maps. 0 keeps them all.",
        _b_value,
    )
    bmax: float | None = option(
        None,
        "Leave out the shells above this b-value. Unless given, those beyond the model's range are "
        "left out if they would bias the maps. inf keeps them all.",
        _b_value,
    )
    regularization: str | SpatialPrior | None = option(
        None,
        'Ties neighbouring voxels, which are otherwise fitted each on its own. "gaussian" is the '
        'paper\'s spatial prior, and "edge" smooths within regions but not across their borders.',
        _regularization,
        to_plain=lambda each: dataclasses.asdict(each) if isinstance(each, SpatialPrior) else each,
        from_plain=lambda plain: SpatialPrior(**plain) if isinstance(plain, dict) else plain,
    )
    noise: str = option(
        "auto",
        'What a pipeline has made of the noise. "rice" is that of raw magnitudes. "resampled" has '
        'their floor with less scatter, and "denoised" their floor and their uncertainty. '
        '"gaussian" is for real-valued data, or data whose floor was removed. "auto" is "rice", '
        "unless the data are plainly denoised or real-valued.",
        choice,
        ("auto", *NOISES),
    )
    runs: Sequence | None = option(
        None,
        "A label for each volume, if the scan was joined from runs. Each run then has its own S0 "
        "in each voxel, and S0_hat is that of the first volume's run. Unless given, steps and "
        "drifts in gain are found and removed. One label for all volumes keeps one gain.",
        _run_labels,
    )
    sigma: float | np.ndarray | str | None = option(
        None,
        "The raw scan's noise: its standard deviation in each real channel. A number or a map is "
        'taken as known. Unless given, it is estimated in each voxel; "pooled" estimates one that '
        "is smooth in space, for tensors.",
        _sigma,
    )
    n_coils: float | None = option(
        None,
        "The effective number of coils in the raw scan's sum of squares, which need not be whole. "
        "1 is Rice noise, and more are non-central chi. Unless given, it is measured where the "
        "background or dark fluid shows the floor, and else it is 1.",
        number,
        1,
        MAX_COILS,
    )
    rice_corrected: bool = option(
        False,
        "Whether a pipeline has already subtracted the Rice bias, as DESIGNER can. That lowers the "
        "floor, and does not remove it. If dark fluid shows this, it need not be given.",
        choice,
        (False, True),
    )
    noise_extent: float | tuple[float, ...] | None = option(
        None,
        "How many voxels share the raw scan's noise, along all axes or along each: 2 after twofold "
        "upsampling. It serves the standard errors of regions in a denoised scan, which no longer "
        "shows all of that. Unless given, it is the upsampling that the scan shows.",
        _extent,
    )
    positive: bool | str = option(
        "auto",
        "True allows only positive diffusivities, and for kurtosis only a positive MK and mean of "
        'W. "filter" samples freely and keeps such draws. False has no constraint. "auto" is True, '
        "but for a liquid or a gel, whose kurtosis the constraint would raise.",
        choice,
        ("auto", True, "filter", False),
    )
    prior: str | LearnedPrior = option(
        "weak",
        '"weak" matters only near the noise floor. "learned" is learned from the masked voxels, '
        "and draws noisy ones towards the kinds of tissue that the scan has. In a study, give all "
        'subjects one LearnedPrior. "flat" is the paper\'s, under which the draws run off where '
        "the signal is under the noise floor.",
        _prior,
        to_plain=lambda prior: as_plain(prior) if isinstance(prior, LearnedPrior) else prior,
        from_plain=lambda plain: from_plain(plain) if isinstance(plain, dict) else plain,
    )
    local_prior: bool = option(
        True,
        "Let the mean of a learned prior follow the scan in space, so that a difference which a "
        "neighbourhood shares is not shrunk. False keeps the same prior in every voxel.",
        choice,
        (True, False),
    )
    outliers: str | None = option(
        "auto",
        '"auto" leaves out clipped values, volumes of noise, and slices or patches that motion has '
        'darkened. "reject" also judges every measurement on its own. None keeps them all.',
        choice,
        ("auto", "reject", None),
    )
    diffusivity_scale: float | None = option(
        None,
        "The diffusivity that the weak prior is centred on, and that learning starts from. Unless "
        "given it is 0.001 mm^2/s, or follows data that are far from that, as those of fixed "
        "tissue are. A given learned prior brings its own.",
        number,
        1e-30,
        1e30,
    )
    sampler: str = option(
        "auto",
        '"marginal" is importance sampling, or a Markov chain where neighbours are tied. '
        '"augmented" is the paper\'s Markov chain, with one more step for sigma. Both are of the '
        'same posterior. "auto" is "marginal", the faster in every case measured.',
        choice,
        ("auto", "augmented", "marginal"),
    )
    block_radius: int | None = option(
        None,
        "The radius of the blocks that a regularized fit updates jointly. Unless given it is 0, "
        "for single voxels, which has been the fastest.",
        whole_number,
        0,
        LARGEST_BLOCK_RADIUS,
    )
    target_ess: float = option(
        400,
        "Sample until each voxel's means are as precise as those of this many independent draws.",
        number,
        1,
        1e9,
    )
    max_sweeps: int | None = option(
        None,
        "Give up on a voxel, and flag it, after this many proposals. Unless given, it follows from "
        "target_ess.",
        whole_number,
        1,
    )
    n_samples: int = option(
        100,
        "Draws kept for each voxel, which intervals come from. 0 saves memory, and keeps means "
        "and standard deviations alone.",
        whole_number,
        0,
    )
    random_seed: int = option(
        0,
        "The same scan and seed give the same bits, whatever the threads or the engine. Other "
        "scans get other random numbers from the same seed.",
        whole_number,
        0,
        2**64 - 1,
    )
    num_threads: int | None = option(
        None,
        "Unless given, OMP_NUM_THREADS, or else every core that the process may use. -2 is all "
        "but one, and so on.",
        _thread_count,
        changes_result=False,
    )
    verbose: bool | None = option(
        None,
        "Show a progress bar. Unless given, it shows on a terminal or in a notebook, once a fit "
        "is slow.",
        choice,
        (None, True, False),
        changes_result=False,
    )
    fit_method: str | Callable = option(
        "WLS",
        'As in DIPY. A robust one, such as "RESTORE", stands for outliers "reject", and the others '
        "have no effect.",
        read_fit_method,
        changes_result=False,  # but through `outliers`
        to_plain=name_of_fit_method,
    )
    return_S0_hat: bool = option(False, FOR_DIPY, changes_result=False)
    min_signal: float | None = option(None, FOR_DIPY, _min_signal, changes_result=False)
    step: int | None = option(None, FOR_DIPY, changes_result=False)

    @property
    def spatial(self) -> SpatialPrior | None:
        chosen = self.regularization
        return SpatialPrior(chosen) if isinstance(chosen, str) else chosen

    @property
    def pooled(self) -> bool:
        return isinstance(self.sigma, str)

    @property
    def known_sigma(self) -> float | np.ndarray | None:
        return None if isinstance(self.sigma, str) else self.sigma

    @property
    def has_mixture_prior(self) -> bool:
        return self.prior == "learned" or isinstance(self.prior, LearnedPrior)

    @property
    def is_field(self) -> bool:
        """Are voxels tied to their neighbours, by their signal or by their noise?"""
        return self.pooled or self.regularization is not None

    @property
    def noise_model(self) -> NoiseModel:
        return GAUSSIAN if self.noise == "gaussian" else self.magnitude_model

    @property
    def magnitude_model(self) -> NoiseModel:
        return chi_noise(FEWEST_COILS if self.rice_corrected else self.n_coils or 1)

    def following(self, plan: Mapping[str, Decision]) -> Options:
        """Put the values that a plan has decided on in the place of those that were left open."""
        return dataclasses.replace(self, **{name: plan[name].value for name in DECIDED})

    def under(self, chosen: NoiseChoice) -> Options:
        """Return the options as the kernels take them, for the scan as it is now.

        Of `sigma`, only whether it is known still counts. The scan holds its values.
        """
        sigma = self.sigma
        if chosen.raw_uncertainty and chosen.sigma is not None:
            sigma = chosen.sigma
        n_coils = chosen.coils or self.n_coils or 1
        return dataclasses.replace(self, noise=chosen.kind, sigma=sigma, n_coils=n_coils)

    def plain(self) -> dict[str, Any]:
        """As a file can hold them."""
        return {name: each.to_plain(getattr(self, name)) for name, each in OPTIONS.items()}


OPTIONS = declared_in(Options)


def read_options(given: Mapping[str, Any], signal: SignalModel) -> Options:
    """Check the entries of `given` that are options."""
    options = Options(**read_all(OPTIONS, given))
    _check_combination(options, signal)
    return options


def _check_combination(options: Options, signal: SignalModel) -> None:
    if options.is_field and signal.why_no_fields:
        asked = 'sigma="pooled"' if options.regularization is None else "regularization"
        raise ValueError(f"Leave out {asked}: {signal.why_no_fields}.")
    if options.noise == "gaussian" and options.sampler == "augmented":
        raise ValueError(
            'The augmented sampler draws counts that only magnitudes have. With noise="gaussian", '
            'give sampler="auto".'
        )
    if options.noise == "denoised" and options.pooled:
        raise ValueError(
            'sigma="pooled" is estimated from the scatter, which denoising has removed. With '
            'noise="denoised", give the raw scan\'s sigma, or none.'
        )
    if options.has_mixture_prior and options.regularization is not None:
        raise ValueError(
            "A learned prior and regularization both borrow from other voxels, and together would "
            'shrink the maps twice over. Give prior="weak", or no regularization.'
        )
    if options.has_mixture_prior and options.pooled:
        raise ValueError(
            'sigma="pooled" samples all voxels together, by moves that cannot pass between the '
            'components of a learned prior. Give prior="weak", or sigma=None or a map.'
        )


def check_prior(prior: str | LearnedPrior, scheme: Scheme) -> None:
    """Refuse a prior that was learned for another signal model."""
    if isinstance(prior, LearnedPrior) and prior._signal != scheme.signal:
        raise ValueError(
            f"This prior was learned for {prior._signal.label}, and cannot serve "
            f'{scheme.signal.label}. Learn one with this model: prior="learned", or learn_prior.'
        )
