"""Compare two groups in each region, from the regions.tsv of dipy_rician_bids.

python group_difference.py out/regions.tsv [map] [the column of participants.tsv with the groups]
"""

import csv
import sys
from collections import defaultdict

import numpy as np
from scipy import stats


def differences(path, name="mk", column="group"):
    """For each region: the groups, the second's mean less the first's, and Welch's test."""
    found = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with open(path, encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if row["map"] == name and "n/a" not in (row["mean"], row[column]):
                found[row["name"]][row[column]][row["participant_id"]].append(float(row["mean"]))
    for region, groups in found.items():
        # People are tested, and not voxels or visits.
        first, second = ([np.mean(each) for each in groups[g].values()] for g in sorted(groups))
        test = stats.ttest_ind(second, first, equal_var=False)
        yield region, sorted(groups), np.mean(second) - np.mean(first), test


if __name__ == "__main__":
    for region, (first, second), difference, test in differences(*sys.argv[1:]):
        low, high = test.confidence_interval(0.95)
        print(
            f"{region}: {second} less {first} is {difference:+.3g} (95% interval {low:+.3g} to "
            f"{high:+.3g}, p = {test.pvalue:.2g})"
        )
