"""Compare two groups in each region, from the regions.tsv of dipy_rician_bids."""

import argparse
import csv
import sys
from collections import defaultdict

import numpy as np
from scipy import stats


def read_means(path, name, column):
    """Return each person's means of a map, by protocol and region, and then by group."""
    found = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with open(path, encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        rows.fieldnames = [head.lower() for head in rows.fieldnames]
        if column not in rows.fieldnames:
            raise SystemExit(f"{path} has no column {column}. Add it to participants.tsv.")
        for row in rows:
            if "inputs" in row["stands_out"].split(","):
                raise SystemExit(f"The fit of {row['scan']} is out of date. Fit it again.")
            if row["map"] == name and "n/a" not in (row["mean"], row[column]):
                region = tuple(map(row.get, ("model", "protocol", "atlas", "index", "name")))
                found[region][row[column]][row["participant_id"]].append(float(row["mean"]))
    return found


def differences(path, name="mk", column="group"):
    """For each region: the groups, the second's mean less the first's, and Welch's test.

    What a fit measures changes with the b-values, so protocols are never pooled.
    """
    found = read_means(path, name, column.lower())
    if len(labels := sorted({label for groups in found.values() for label in groups})) != 2:
        listed = ", ".join(labels) or "none"
        raise SystemExit(f"This compares two groups, and those with {name} are: {listed}.")
    testable = [key for key in found if all(len(found[key][each]) > 1 for each in labels)]
    for model, protocol, *_, region in (key for key in found if key not in testable):
        print(f"{region} ({model}, {protocol}): too few people in a group", file=sys.stderr)
    if not testable:
        raise SystemExit("No protocol has both groups. Fit the shells that all have, with --bmax.")
    for key in testable:
        _, protocol, atlas, index, region = key
        if sum(other[-1] == region for other in testable) > 1:
            region = f"{region} ({index}; {protocol})"
        if len({other[2] for other in testable}) > 1:
            region = f"{atlas}, {region}"
        # People are tested, and not voxels or visits.
        first, second = ([np.mean(own) for own in found[key][each].values()] for each in labels)
        test = stats.ttest_ind(second, first, equal_var=False)
        yield region, labels, np.mean(second) - np.mean(first), test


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
