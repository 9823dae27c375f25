"""The width of a region: is it that of the true values, whatever the noise?"""

import numpy as np
import slab
from common import ours, row, table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from regions import TABLES
from scipy import ndimage

from dipy_rician import RicianBayesModel, RicianKurtosisModel, noise_from_raw
from dipy_rician.regions import region_table

SHAPE, SEED, SNRS = (28, 28, 10), 81, (10, 15, 30)
MODELS = {
    "tensors": (RicianBayesModel, TensorModel, ("md", "fa")),
    "kurtosis": (RicianKurtosisModel, DiffusionKurtosisModel, ("md", "fa", "mk")),
}
# Each lesion has its share of the slab, the share of its axons that are lost, and its free water.
LESIONS = {"none": (0, 0, 0), "wide and mild": (0.25, 0.3, 0.05), "small and wet": (0.04, 0.6, 0.4)}
PIPELINES = {"spline": "splines", "linear": "linear", "denoised_spline": "MP-PCA and splines"}


def white_matter(gtab, seed, share, damage, water):
    """Return the signal of a slab with a lesion, and the mask of its white matter."""
    field = np.random.default_rng(seed).normal(size=SHAPE)
    field = ndimage.gaussian_filter(field, 1.5, mode="wrap")
    lesion = field > np.quantile(field, 1 - share)
    brain = slab.slab(gtab, SHAPE, seed, damage * lesion)
    fluid = brain.signal[..., :1] * np.exp(-3e-3 * gtab.bvals)
    return brain.signal + water * lesion[..., None] * (fluid - brain.signal), brain.white > 0.8


def least_squares_widths(peer, voxels, names):
    fit = peer.fit(voxels)
    maps = [fit.mk(analytical=False) if name == "mk" else getattr(fit, name) for name in names]
    return np.ptp(np.quantile(maps, [0.05, 0.95], axis=1), axis=0)


def our_widths(kind, data, white, names, mask, **options):
    fit = ours(TABLES[kind], data, mask, kind, **options).fit
    return np.array([each["width"] for each in region_table(names, white, fit=fit, data=data)])


def cells(ratios):
    return ["n/a" if np.isnan(each) else f"{each:.2f}" for each in ratios] + [""] * (
        3 - len(ratios)
    )


def widths(folder):
    table(
        "The width of white matter over the true width",
        *("fit", "lesion", "SNR", "MD by WLS", "MD", "FA", "MK"),
    )
    for label, (kind, peer_kind, names) in MODELS.items():
        peer = peer_kind(TABLES[kind])
        for seed, (name, lesion) in enumerate(LESIONS.items(), SEED):
            clean, white = white_matter(TABLES[kind], seed, *lesion)
            truth = least_squares_widths(peer, clean[white], names)
            for snr in SNRS:
                data = slab.acquired(clean, snr, seed + snr)
                (theirs,) = least_squares_widths(peer, data[white], ["md"]) / truth[0]
                found = our_widths(kind, data, white, names, white)
                row(label, name, snr, f"{theirs:.2f}", *cells(found / truth))


def processed_widths(folder):
    table("The same after a pipeline, at SNR 20", "fit", "pipeline", "MD", "FA", "MK")
    for label, (kind, peer_kind, names) in MODELS.items():
        gtab = TABLES[kind]
        clean, white = white_matter(gtab, SEED + 3, *LESIONS["wide and mild"])
        truth = least_squares_widths(peer_kind(gtab), clean[white], names)
        for pipeline, title in PIPELINES.items():
            data, cases = slab.acquired(clean, 20, SEED, pipeline), {title: {}}
            if pipeline.startswith("denoised"):
                measured = noise_from_raw(gtab, data, raw=slab.acquired(clean, 20, SEED))
                cases["the same, with the raw scan"] = measured.options
            for name, options in cases.items():
                # The whole slab is fitted, since its fluid shows the noise floor.
                found = our_widths(kind, data, white, names, None, **options)
                row(label, name, *cells(found / truth))
