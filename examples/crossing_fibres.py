"""Fit two crossing bundles at orders 2 and 4, and let DIC choose between the orders.

Usage: python crossing_fibres.py FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, Sphere
from dipy.data import get_sphere
from matplotlib.collections import PolyCollection
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from dipy_rician import RicianBayesModel, compare_orders

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", type=Path, help="where the picture goes")
folder = parser.parse_args().folder
folder.mkdir(parents=True, exist_ok=True)

# One slice with two bundles that cross at 70°, scanned at b=3000 with an SNR of 30.
directions = HemiSphere.from_sphere(get_sphere(name="repulsion100")).vertices
gtab = gradient_table([0] * 4 + [3000] * 50, bvecs=np.r_[np.zeros((4, 3)), directions])
axes = np.array([[1, 0, 0], [np.cos(np.radians(70)), np.sin(np.radians(70)), 0]])
x, y = np.mgrid[-6:7, -6:7]
bundles = np.stack([np.abs(x * v - y * u) < 2.5 for u, v, _ in axes], axis=-1)
mask = bundles.any(axis=-1)
shares = bundles / np.maximum(bundles.sum(axis=-1, keepdims=True), 1)
clean = shares @ np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * (axes @ gtab.bvecs.T) ** 2))
real, imaginary = np.random.default_rng(0).normal(scale=1 / 30, size=(2, *clean.shape))
data = np.hypot(clean + real, imaginary)

fits = {order: RicianBayesModel(gtab, order=order).fit(data, mask=mask) for order in (2, 4)}
comparison = compare_orders(fits.values())

for label, count in (("one bundle", 1), ("two bundles", 2)):
    share = np.mean(comparison.preferred[bundles.sum(axis=-1) == count] == 4)
    print(f"DIC prefers order 4 in {share:.0%} of the voxels with {label}.")

# Each glyph is the ODF in the plane of the slice.
turn = np.linspace(0, 2 * np.pi, 120)
circle = Sphere(theta=np.full_like(turn, np.pi / 2), phi=turn)
figure = Figure(figsize=(13, 4.4), layout="constrained")
panels = figure.subplots(1, 3)
for panel, (order, fit) in zip(panels, fits.items(), strict=False):
    odf = fit[mask].odf(circle).clip(0)
    radii = 0.48 * odf / odf.max(axis=1, keepdims=True)
    outlines = np.argwhere(mask)[:, None] + radii[..., None] * circle.vertices[:, :2]
    panel.add_collection(PolyCollection(outlines, facecolors="tab:blue"))
    panel.set_title(f"ODF at order {order}")

gain = np.ma.array(fits[2].dic - fits[4].dic, mask=~mask)
image = panels[2].imshow(gain.T, cmap="RdBu_r", norm=TwoSlopeNorm(0, -20, 60))
panels[2].set_title("DIC at order 2 minus DIC at order 4")
figure.colorbar(image, label="below 0: order 2 is better; above: order 4", extend="both")
for panel in panels:
    panel.set(xlim=(-0.5, 12.5), ylim=(-0.5, 12.5), xticks=[], yticks=[], aspect=1)
figure.savefig(folder / "crossing_fibres.png", dpi=110)
print(f"Wrote {folder / 'crossing_fibres.png'}")
