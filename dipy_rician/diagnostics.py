"""Whether to trust a fit, voxel by voxel."""

import numpy as np

from dipy_rician.kernels.records import Move
from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates
from dipy_rician.support.arrays import spread

__all__ = ["ConvergenceWarning", "Diagnostics", "Move"]

FLAGS = ("noise_limited", "nonpositive", "constrained", "unfitted")


class ConvergenceWarning(UserWarning):
    """Some voxels did not converge, or could not be fitted. See ``fit.diagnostics``."""


class Diagnostics:
    """The maps in ``fit.diagnostics``. All are 0 or False outside the mask."""

    def __init__(self, estimates: Estimates, rows: np.ndarray) -> None:
        self._estimates = estimates
        self._rows = rows

    def __repr__(self) -> str:
        counts = {name: getattr(self, name).sum() for name in FLAGS}
        found = "".join(f", {n:,} {name}" for name, n in counts.items() if n)
        voxels = np.count_nonzero(self._rows != OUTSIDE)
        return f"<Diagnostics of {voxels:,} voxels: {self.converged.sum():,} converged{found}>"

    def _map(self, name: str) -> np.ndarray:
        inside = self._rows >= 0
        return spread(self._estimates.maps[name][self._rows[inside]], inside)

    def _trace(self, name: str) -> np.ndarray:
        return self._estimates.traces.get(name, np.zeros(0)).copy()

    @property
    def ess(self) -> np.ndarray:
        """Effective sample size of the worst parameter, σ included; 0 if no draws differ."""
        return self._map("ess")

    @property
    def rhat(self) -> np.ndarray:
        """Split R-hat of the worst parameter; NaN if no draws differ.

        Under importance sampling it only compares the two halves of the proposals; see `pareto_k`.
        """
        return self._map("rhat")

    @property
    def pareto_k(self) -> np.ndarray:
        """The shape k̂ of the importance weights' tail; NaN where another `move` was used.

        Above 0.7 the tail is heavy, and the proposals may have missed a part of the posterior.
        """
        return self._map("pareto_k")

    @property
    def acceptance(self) -> np.ndarray:
        """How well the proposals match the posterior, from 0 to 1.

        Importance sampling, the default, rejects none: this is the mean of their relative weights,
        each cut off at 1. For a Markov chain it is the share of moves that were made.
        """
        return self._map("acceptance")

    @property
    def sweeps(self) -> np.ndarray:
        """Proposals made after warm-up; for a field, its sweeps."""
        return self._map("sweeps")

    @property
    def move(self) -> np.ndarray:
        """The `Move` that made each voxel's draws."""
        return self._map("move")

    @property
    def divergences(self) -> np.ndarray:
        """How many Hamiltonian paths diverged after warm-up; 0 where `move` is any other.

        A path diverges if its energy rises by 1000 or more. It is rejected, but many of them mean
        that the chains may miss a narrow part of the posterior.
        """
        return self._map("divergences")

    @property
    def converged(self) -> np.ndarray:
        """Where the ESS reached its target, R-hat < 1.05 and any k̂ ≤ 0.7; if `settled`."""
        return np.asarray(self._map("converged") & self.settled)

    @property
    def unfitted(self) -> np.ndarray:
        """Voxels of the mask with no signal, too few measurements, or no usable σ or grad_dev."""
        return np.asarray(self._rows == UNFITTED)

    @property
    def noise_limited(self) -> np.ndarray:
        """Where under 6 weighted signals (21 for kurtosis) exceed about 2σ. The prior decides."""
        return self._map("noise_limited")

    @property
    def nonpositive(self) -> np.ndarray:
        """Where the posterior-mean diffusivity function, or the mean kurtosis, dips below 0."""
        return self._map("nonpositive")

    @property
    def constrained(self) -> np.ndarray:
        """Where the data alone put the mean kurtosis clearly below 0; nowhere for tensors.

        No tissue has that. The usual cause is Gibbs ringing in the b=0 volumes, which
        ``dipy.denoise.gibbs.gibbs_removal`` removes. In a liquid, noise marks 2% of the voxels.
        """
        return self._map("constrained")

    @property
    def log_posterior(self) -> np.ndarray:
        """A field's log posterior, up to a constant, at each sweep from the start; else empty."""
        return self._trace("log_posterior")

    @property
    def log_likelihood(self) -> np.ndarray:
        """The likelihood's part of `log_posterior`.

        It is minus half the deviance of ``fit.dic``, summed over the whole field.
        """
        return self._trace("log_likelihood")

    @property
    def log_prior(self) -> np.ndarray:
        """The rest of `log_posterior`, from the voxels' own priors and the spatial prior."""
        return self._trace("log_prior")

    @property
    def burn_in(self) -> int:
        """How many sweeps at the start of a field's traces were discarded; else 0."""
        return int(self._estimates.facts.get("burn_in", 0))

    @property
    def settled(self) -> bool:
        """False if a field's burn-in ran out before its traces had stopped drifting."""
        return bool(self._estimates.facts.get("settled", True))
