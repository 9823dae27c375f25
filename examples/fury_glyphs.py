"""Show a fit's tensors and ODFs with the actors of dipy.viz.

Usage: python fury_glyphs.py FOLDER

It needs FURY and a display. On a server, put xvfb-run before the command.
"""

import argparse
import importlib.util
import os
import sys
from pathlib import Path

from dipy.core.gradients import gradient_table
from dipy.data import get_fnames, get_sphere
from dipy.io.image import load_nifti_data

from dipy_rician import RicianBayesModel

if importlib.util.find_spec("fury") is None:
    sys.exit('This example needs FURY. Install it with pip install "fury<1".')
if sys.platform == "linux" and not os.environ.get("DISPLAY"):
    sys.exit("This example needs a display. Without one, put xvfb-run before the command.")

from dipy.viz import actor, window  # These exist only with FURY.

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", type=Path, help="where the pictures go")
folder = parser.parse_args().folder
folder.mkdir(parents=True, exist_ok=True)

# Fit a slice of the small scan that comes with DIPY.
image, bvals, bvecs = get_fnames(name="small_64D")
gtab = gradient_table(bvals, bvecs=bvecs)
fit = RicianBayesModel(gtab).fit(load_nifti_data(image)[:, :, 5:6])

sphere = get_sphere(name="repulsion724")
colours = fit.color_fa / fit.color_fa.max()
actors = {
    "tensors.png": actor.tensor_slicer(
        fit.evals, fit.evecs, scalar_colors=colours, sphere=sphere, scale=0.45
    ),
    "odfs.png": actor.odf_slicer(fit.odf(sphere), sphere=sphere, scale=0.5),
}
for name, glyphs in actors.items():
    scene = window.Scene()
    scene.add(glyphs)
    scene.reset_camera_tight()
    window.record(scene=scene, out_path=str(folder / name), size=(700, 700), reset_camera=False)
    print(f"Wrote {folder / name}")
