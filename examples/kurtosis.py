"""Kurtosis of a noisy two-shell phantom, beside DIPY's fit, with its uncertainty.

Usage: python examples/kurtosis.py [folder]
"""

import argparse
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_sphere
from dipy.reconst.dki import DiffusionKurtosisModel
from matplotlib.figure import Figure

from dipy_rician import RicianBayesModel, RicianKurtosisModel, compare_models

SIZE, SNR = 28, 15

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", nargs="?", type=Path, default=Path("demo_output"))
folder = parser.parse_args().folder

vertices = get_sphere(name="repulsion100").vertices
directions = vertices[vertices[:, 2] > 0][:30]
bvals = np.repeat([0, 1000, 2000], [6, 30, 30])
gtab = gradient_table(bvals, bvecs=np.r_[np.zeros((6, 3)), directions, directions])

# A ring of fibres in grey matter. Each voxel has slow water and fast, which makes its kurtosis.
x, y = np.meshgrid(*[np.linspace(-1, 1, SIZE)] * 2, indexing="ij")
radius = np.hypot(x, y)[..., None]
along = (np.stack([-y, x, 0 * x], axis=-1) / radius @ gtab.bvecs.T) ** 2
b = bvals / 1000
fibres = 0.5 * np.exp(-b * 1.6 * along) + 0.5 * np.exp(-b * (0.9 + 0.9 * along))
grey = 0.3 * np.exp(-b * 0.3) + 0.7 * np.exp(-b * (1.1 + 0.15 * x[..., None]))
share = np.exp(-(((radius - 0.6) / 0.2) ** 4))
clean = 1000 * (share * fibres + (1 - share) * grey)
noise = np.random.default_rng(0).normal(0, 1000 / SNR, (2, *clean.shape))
data = np.hypot(clean + noise[0], noise[1])

truth = DiffusionKurtosisModel(gtab).fit(clean).mk()
theirs = DiffusionKurtosisModel(gtab).fit(data).mk()
fit = RicianKurtosisModel(gtab).fit(data)  # the one changed line
low, high = fit.posterior.interval("mk")

errors = [np.sqrt(np.mean((mk - truth) ** 2)) for mk in (theirs, fit.mk())]
held = np.mean((low < truth) & (truth < high))
print(f"RMS error of MK: {errors[0]:.2f} by DIPY's WLS, and {errors[1]:.2f} here.")
print(f"90% intervals hold the truth in {held:.0%} of the voxels.")

# To be compared, tensors must keep both shells. They then warn that these data bend.
totals = compare_models([RicianBayesModel(gtab, bmax=np.inf).fit(data), fit]).totals
print(f"The DIC prefers {min(totals, key=totals.get)}.")

maps = {"truth": truth, "DIPY's WLS": theirs, "ours": fit.mk(), "width of interval": high - low}
figure = Figure(figsize=(10, 2.7), layout="constrained")
panels = figure.subplots(1, len(maps))
for panel, (title, values) in zip(panels, maps.items(), strict=True):
    image = panel.imshow(values.T, vmin=0, vmax=1.5, origin="lower")
    panel.set_title(title)
    panel.set_axis_off()
figure.colorbar(image, ax=panels, label="mean kurtosis")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "kurtosis.png", dpi=90)
print(f"Picture: {(folder / 'kurtosis.png').resolve()}")
