"""Rejecting outliers, beside a fit that is told them, a plain fit and DIPY's robust fits."""

import warnings

import living
import numpy as np
import phantom
from common import THREADS, covers, load_scan, ours, rms, row, table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.inputs.exclusions import unpack_marks
from dipy_rician.survey.outliers.search import find_outliers

ONE_SHELL = living.shells(4, (1000, 32))
TWO_SHELLS = living.shells(6, (1000, 30), (2000, 30))
SNR, SLICES = 20, 20
SHARES = (0.05, 0.1, 0.2)
CASES = [("clean", 0), *((hit, share) for hit in ("slices", "voxels") for share in SHARES)]
PEERS = ("RESTORE", "RWLS", "RNLLS")
TISSUE_SEED, DROPOUT_SEED, NOISE_SEED = 101, 202, 303
SCANS = ("philips_b1000", "twoshell_b2000", "siemens_b2000", "multishell_b6000")


def corrupted(gtab, clean, hit, share):
    """Noisy data with dropout, and where it is. Only single voxels come as a list."""
    shape = (-1,) if hit == "voxels" else (-1, SLICES)
    signal = clean.reshape(*shape, len(gtab.bvals))
    signal, marks = living.dropouts(signal, gtab, share, DROPOUT_SEED)
    return phantom.add_noise(signal, SNR, NOISE_SEED), np.broadcast_to(marks, signal.shape)


def rejected(gtab, data, mask=None, exclude=None, kind=RicianBayesModel, **options):
    """What a fit would reject, as booleans of the data's shape, without the sampling."""
    model = kind(gtab, survey=False, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        _, (job, _) = model._survey(np.asarray(data), mask, exclude)
    found = find_outliers(job.scan, job.scale, job.options.noise_model, everywhere=True)
    marks = np.zeros((job.scan.mask.size, len(gtab.bvals)), bool)
    marks[job.scan.voxels] = unpack_marks(found.packed, len(gtab.bvals))
    return marks.reshape(np.shape(data))


def told(kind, gtab, data, marks, mask=None):
    with warnings.catch_warnings(action="ignore"):
        return kind(gtab, num_threads=THREADS, verbose=False).fit(data, mask, exclude=marks)


def robust(peer, gtab, data, method):
    known = {"sigma": phantom.S0 / SNR} if method == "RESTORE" else {}
    with warnings.catch_warnings(action="ignore"):
        return peer(gtab, fit_method=method, **known).fit(data)


def tensors_of(fit):
    return np.reshape(fit.quadratic_form, (-1, 9))


def mk_of(fit):
    return np.reshape(fit.mk(), (-1, 1))


def compare(kind, peer, gtab, quantity, n_voxels, n_for_peers):
    """The peers are slow, and get the first voxels alone. Fluid is not scored."""
    clean, labels = living.voxels(gtab, n_voxels, TISSUE_SEED)
    exact, tissue = peer(gtab).fit(clean), labels != living.FLUID
    truth = quantity(exact)

    def error(values):
        return rms((values - truth[: len(values)])[tissue[: len(values)]])

    for hit, share in CASES:
        data, marks = corrupted(gtab, clean, hit, share)
        plain = ours(gtab, data, kind=kind, outliers=None).fit
        fit = ours(gtab, data, kind=kind, outliers="reject").fit
        best = error(quantity(told(kind, gtab, data, marks) if share else plain))
        values, few = quantity(fit), data.reshape(n_voxels, -1)[:n_for_peers]
        peers = [error(quantity(robust(peer, gtab, few, method))) for method in PEERS]
        held = covers(fit, "md", exact.md.reshape(fit.shape)).ravel()[tissue].mean()
        row(
            f"{hit} {share or ''}".strip(),
            f"{fit.outliers[marks].mean():.1%}" if share else "",
            f"{fit.outliers[~marks].mean():.2%}",
            f"{held:.0%}",
            f"{error(quantity(plain)) / best:.2f}",
            f"{error(values) / best:.2f}",
            *(f"{error(values[:n_for_peers]) / each:.2f}" for each in peers),
        )


def _head(title):
    columns = "hit", "found", "sound ones lost", "MD held", "plain / told", "reject / told"
    table(title, *columns, *(f"reject / {method}" for method in PEERS))


def outlier_tensors(_):
    _head("Dropout: error of the tensor")
    compare(RicianBayesModel, TensorModel, ONE_SHELL, tensors_of, 4000, 400)


def outlier_kurtosis(_):
    _head("Dropout: error of MK")
    compare(RicianKurtosisModel, DiffusionKurtosisModel, TWO_SHELLS, mk_of, 1000, 100)


def outlier_real(folder):
    table("Rejected in unspoilt scans", "scan", "measurements", "at b=0", "voxels that lose any")
    scans = {name: scan for name in SCANS if (scan := load_scan(folder, name))}
    for name, (gtab, data, mask) in scans.items():
        marks = rejected(gtab, data, mask)[mask]
        shares = marks.mean(), marks[:, gtab.b0s_mask].mean(), marks.any(axis=1).mean()
        row(name, *(f"{share:.2%}" for share in shares))
    table(
        "Dropout put into a tenth of the slices: change of the mean MD in tissue (in fluid)",
        *("scan", "found", "plain", "told", "reject"),
    )
    for name in [name for name in SCANS[:2] if name in scans]:
        gtab, data, mask = scans[name]
        mask = mask & (np.arange(mask.shape[2]) % 3 == 0 if mask.shape[2] > 4 else True)
        dark, marks = living.dropouts(data, gtab, 0.1, DROPOUT_SEED)
        fit = ours(gtab, dark, mask, outliers="reject").fit
        plain = ours(gtab, dark, mask, outliers=None).fit
        fits = plain, told(RicianBayesModel, gtab, dark, marks, mask), fit
        before = ours(gtab, data, mask).fit.md
        parts = mask & (before < 2e-3), before >= 2e-3
        changes = [[each.md[p].mean() / before[p].mean() - 1 for p in parts] for each in fits]
        row(
            name,
            f"{fit.outliers[marks & mask[..., None]].mean():.1%}",
            *(f"{tissue:+.1%} ({fluid:+.1%})" for tissue, fluid in changes),
        )


def outlier_time(_):
    table("Time with rejection over time without", "model", "volumes", "clean", "slices 0.1")
    for kind, gtab, n_voxels in [
        (RicianBayesModel, living.shells(1, (1000, 20)), 10_000),
        (RicianBayesModel, ONE_SHELL, 10_000),
        (RicianBayesModel, phantom.protocol("clinical"), 10_000),
        (RicianKurtosisModel, TWO_SHELLS, 2000),
    ]:
        clean, ratios = living.voxels(gtab, n_voxels, TISSUE_SEED).signal, []
        for share in (0, 0.1):
            data = corrupted(gtab, clean, "slices", share)[0]
            data = data.reshape(-1, 20, *data.shape[1:])
            walls = [
                min(ours(gtab, data, kind=kind, outliers=outliers).wall for _ in range(2))
                for outliers in ("reject", None)
            ]
            ratios.append(f"{walls[0] / walls[1]:.2f}")
        row("tensor" if kind is RicianBayesModel else "kurtosis", len(gtab.bvals), *ratios)
