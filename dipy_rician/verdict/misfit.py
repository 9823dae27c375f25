"""Checks for shells that the model does not match, and for voxels whose signal does not decay."""

import numpy as np

from dipy_rician.findings.finding import Finding, graded
from dipy_rician.noise.scatter import expected_magnitudes
from dipy_rician.survey.no_decay import LEAST_LOSS
from dipy_rician.verdict.inspection import Inspection

# Each pair holds the value that earns a caution, and the one that makes the fit unreliable. All are
# rules of thumb. This pair is for a shell's mean residual, as a share of its expected signal.
MISFIT = (0.05, 0.25)
# This pair is for a shell's root mean square residual, in standard deviations of the noise.
LARGE_RESIDUALS = (1.5, 3.0)
# This pair is for the voxels that do not decay, as a share of those with signal.
WITHOUT_DECAY = (0.02, 0.5)


def misfit_findings(inspection: Inspection) -> list[Finding]:
    """Compare each shell's mean and scatter with those that the fit expects."""
    if not (shells := inspection.residuals.shells):
        return []
    worst = max(shells, key=lambda shell: abs(shell.misfit))
    widest = max(shell.residual_rms for shell in shells)
    return [
        *graded("misfit.mean", abs(worst.misfit), MISFIT, b=worst.b, share=worst.misfit),
        *graded("misfit.scatter", widest, LARGE_RESIDUALS, size=widest),
    ]


def flat_voxel_findings(inspection: Inspection) -> list[Finding]:
    """Report voxels that are above the noise floor, and hardly darker in the highest shell."""
    (_, signal, sigma, gains), _ = inspection.some_voxels
    noise_model, members = inspection.options.noise_model, inspection.fit._scheme.shell_members
    snr = signal / gains / sigma
    lowest, highest = (
        expected_magnitudes(snr[:, members[end]], noise_model).mean(axis=1) for end in (0, -1)
    )
    if not (bright := snr[:, members[0]].mean(axis=1) > noise_model.floor).any():
        return []
    share = np.mean(highest[bright] > (1 - LEAST_LOSS) * lowest[bright])
    return graded("no_decay.voxels", share, WITHOUT_DECAY, share=share)
