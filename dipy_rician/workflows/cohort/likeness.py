"""Choosing the one set of like fits that a table may hold.

A difference between fits of two kinds would pass for one between their subjects. Scans of several
protocols may share a table, which names each one's.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dipy_rician.inputs.protocols import Protocol
from dipy_rician.support.wording import list_some
from dipy_rician.workflows.subject.earlier import protocol_of
from dipy_rician.workflows.subject.identity import Record, kind_of

Kind = dict[str, str]
ATLAS = "the atlas"


class Candidate(NamedTuple):
    scan: str
    record: Record
    time: int  # When the record was written.
    atlas: str | None  # The name of the atlas that its regions are from.


def name_protocols(records: Sequence[Record]) -> list[str]:
    """Give each fit the name of its protocol, which is the same for shells that match."""
    known: list[Protocol] = []
    names = []
    for own in map(protocol_of, records):
        if (first := next(filter(own.matches, known), None)) is None:
            known.append(first := own)
        names.append(str(first))
    return names


def _difference(own: Kind, other: Kind) -> tuple[str, str, str] | None:
    """Return the first thing that differs and its two values. A lack of an atlas is none."""
    for name in own | other:
        values = own.get(name, "default"), other.get(name, "default")
        if values[0] != values[1] and (name != ATLAS or "default" not in values):
            return name, *values
    return None


def _unlike_most(
    fits: dict[int, Candidate], kind: Callable[[Candidate], Kind], refuses_ties: bool
) -> dict[int, str]:
    """Take the kind that most scans have, or of equals the latest, and say how others differ."""
    kinds = {i: kind(fit) for i, fit in fits.items()}
    sets: dict[frozenset, list[int]] = {}
    for i in [i for i in fits if fits[i].atlas] or fits:
        sets.setdefault(frozenset(kinds[i].items()), []).append(i)
    best, *others = sorted(
        sets.values(), key=lambda each: (len(each), max(fits[i].time for i in each)), reverse=True
    )
    scans = sorted(fits[i].scan for i in best)
    for other in others if refuses_ties else []:
        theirs = sorted(fits[i].scan for i in other)
        found = _difference(kinds[best[0]], kinds[other[0]])
        if found and len(theirs) == len(scans) and theirs != scans:
            raise ValueError(
                f"No table was written, as the fits do not compare: {found[0]} is {found[1]} for "
                f"{list_some(scans)}, and {found[2]} for as many others, {list_some(theirs)}. Fit "
                f"all with the same flags and --force, and with --bmax if their shells differ. Or "
                f"choose with --model, --atlas or --participant_label."
            )
    return {
        i: "{} is {}, where the table's fits have {}".format(*found)
        for i in fits
        if (found := _difference(kinds[i], kinds[best[0]]))
    }


def _kind_and_atlas(fit: Candidate) -> Kind:
    return kind_of(fit.record) | ({ATLAS: fit.atlas} if fit.atlas else {})


def find_unlike(candidates: Sequence[Candidate], refuses_ties: bool) -> dict[int, str]:
    """Return the places of the fits that the table must leave out, each with the reason."""
    if not candidates:
        return {}
    unlike = _unlike_most(dict(enumerate(candidates)), _kind_and_atlas, refuses_ties)
    alike = {i: fit for i, fit in enumerate(candidates) if i not in unlike}
    uses = Counter(str(fit.record["prior"].get("fingerprint")) for fit in alike.values())

    def prior(fit: Candidate) -> Kind:
        """Subjects that were asked to learn their own priors are alike, and each is cautioned."""
        own = str(fit.record["prior"].get("fingerprint"))
        is_own = fit.record["prior"]["source"] == "learned" and uses[own] == 1
        return {"the prior": "each scan's own" if is_own else own}

    protocols = dict(zip(alike, name_protocols([f.record for f in alike.values()]), strict=True))
    for name in dict.fromkeys(protocols.values()):
        peers = {i: fit for i, fit in alike.items() if protocols[i] == name}
        unlike |= _unlike_most(peers, prior, refuses_ties)
    return unlike
