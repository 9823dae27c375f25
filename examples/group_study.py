"""Find a difference between two groups, and its size, from a table of regions.

The patients have lost a fifth of the axons on the left.
"""

import numpy as np
from scipy import stats
from simulated_subjects import ATLAS, NAMES, gtab, scan, tissue, true_mk

from dipy_rician import RicianKurtosisModel, learn_prior
from dipy_rician.regions import region_table

rng = np.random.default_rng(1)
groups = ["control", "patient"] * 8
axons = rng.normal(0.5, 0.015, (len(groups), 2))
axons[1::2, 0] *= 0.8
scans = [scan(tissue(*own), rng) for own in axons]

prior = learn_prior((RicianKurtosisModel(gtab), data, None) for data in scans)
model = RicianKurtosisModel(gtab, prior=prior)
table = [
    {"group": group, **row}
    for group, data in zip(groups, scans, strict=True)
    for row in region_table(["md", "mk"], ATLAS, fit=model.fit(data), data=data, label_names=NAMES)
]

# The commands' regions.tsv has the same rows. Subjects' means are tested, and not voxels.
healthy, hurt = true_mk(tissue(0.5, 0.5)), true_mk(tissue(0.4, 0.5))
tests, planted = {}, {region: hurt[region] - healthy[region] for region in healthy}
for index, region in NAMES.items():
    rows = [row for row in table if (row["index"], row["map"]) == (index, "mk")]
    patients, controls = (
        [row["mean"] for row in rows if row["group"] == group] for group in ("patient", "control")
    )
    test = tests[region] = stats.ttest_ind(patients, controls, equal_var=False)
    low, high = test.confidence_interval(0.95)
    print(
        f"{region}: MK differs by {np.mean(patients) - np.mean(controls):+.3f} (95% interval "
        f"{low:+.3f} to {high:+.3f}, p = {test.pvalue:.2g}); planted: {planted[region]:+.3f}"
    )
