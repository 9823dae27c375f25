"""Fit a small real scan that comes with DIPY, and draw the result.

Usage: python examples/demo.py [folder]
"""

import argparse
from pathlib import Path

from dipy.data import get_fnames
from matplotlib.figure import Figure

from dipy_rician import load_fit, viz
from dipy_rician.workflows import ReconstRicianFlow


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("demo_output"))
    folder = parser.parse_args().folder

    # As: dipy_fit_rician DWI BVAL BVEC none --save_fit --force --out_dir FOLDER
    # The scan is a block from inside a brain, so it needs no mask.
    dwi, bvals, bvecs = get_fnames(name="small_64D")
    flow = ReconstRicianFlow(force=True)
    flow.run(dwi, bvals, bvecs, None, nifti_tensor=False, save_fit=True, out_dir=folder)
    outputs = flow.last_generated_outputs

    fit = load_fit(outputs["out_fit"])
    picture = folder / "demo.png"
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 2.45))
    section = fit[:, :, 9]
    viz.plot_glyphs(section, figure=left)
    viz.plot_maps(section, ["fa", "fa_std", "cone"], figure=right)
    figure.savefig(picture, dpi=90)

    print(f"Maps:    {folder.resolve()}")
    print(f"Report:  {outputs['out_report'].resolve()}")
    print(f"Picture: {picture.resolve()}")


if __name__ == "__main__":
    main()
