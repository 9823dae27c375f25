"""Compare two groups in each region, from the regions.tsv of dipy_rician_bids."""

import argparse
import csv
from collections import defaultdict

import numpy as np
from scipy import stats


def differences(path, name="mk", column="group"):
    """For each region: the groups, the second's mean less the first's, and Welch's test."""
    found = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with open(path, encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        if column not in rows.fieldnames:
            raise SystemExit(f"{path} has no column {column}. Add it to participants.tsv.")
        for row in rows:
            if row["map"] == name and "n/a" not in (row["mean"], row[column]):
                found[row["name"]][row[column]][row["participant_id"]].append(float(row["mean"]))
    for region, groups in found.items():
        if len(groups) != 2:
            raise SystemExit(f"{region} has the groups {', '.join(groups)}. This compares two.")
        # People are tested, and not voxels or visits.
        first, second = ([np.mean(each) for each in groups[g].values()] for g in sorted(groups))
        test = stats.ttest_ind(second, first, equal_var=False)
        yield region, sorted(groups), np.mean(second) - np.mean(first), test


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the study's regions.tsv")
    parser.add_argument("name", nargs="?", default="mk", help="the map (default: mk)")
    parser.add_argument("column", nargs="?", default="group", help="the column with the two groups")
    given = parser.parse_args()
    for region, (first, second), difference, test in differences(**vars(given)):
        low, high = test.confidence_interval(0.95)
        print(
            f"{region}, {given.name}: {second} less {first} is {difference:+.3g} (95% interval "
            f"{low:+.3g} to {high:+.3g}, p = {test.pvalue:.2g})"
        )
