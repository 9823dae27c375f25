"""What a scan's files say was done to its noise."""

from typing import NamedTuple


class Provenance(NamedTuple):
    """The processing that a scan's sidecar or its pipeline's log reports.

    Each field names its evidence, such as "CoilCombinationMethod in the sidecar", or is None. A
    missing entry proves nothing, so the survey measures the noise in any case.
    """

    coils: str | None = None  # The coils were combined as a sum of squares.
    averaged: str | None = None  # The scanner averaged or interpolated the magnitudes.
    resampled: str | None = None  # A pipeline interpolated them, which raises the floor but little.
    denoised: str | None = None  # A pipeline denoised the scan.
    perhaps_denoised: str | None = None  # A pipeline that denoises by default left no log.
    regressed: str | None = None  # Each volume was predicted from the others, as by Patch2Self.

    def joined(self, other: "Provenance") -> "Provenance":
        """Return this evidence, with its gaps filled from the other."""
        return Provenance(*(own or theirs for own, theirs in zip(self, other, strict=True)))


# This stands for a scan whose files say nothing.
UNTOLD = Provenance()
