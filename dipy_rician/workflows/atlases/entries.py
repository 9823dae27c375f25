"""An atlas's entry in a fit's record, which says what its table was made from.

Each table has an identity of its own, so a changed atlas outdates its table and no other output.
doc/saving.md describes the keys.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from dipy_rician.workflows.atlases.atlas import ATLAS_OUTPUTS, Atlas, is_of_one_subject
from dipy_rician.workflows.files.digests import checksum, digest

Entry = dict[str, Any]
# The content of these files decides a table's numbers. The regions' names change none.
DECIDING_INPUTS = ("labels", "template", "transform")
# An entry has these keys, and these values where nothing is known.
BLANK: Entry = {
    **{"inputs": {}, "digests": {}, "stamps": {}, "checksum": None, "outputs": {}},
    **{"route": "header", "space": None, "in_dataset": False, "has_names": False},
    **{"checked": False, "refusal": None, "in_mask": None, "similarity": None, "beyond": {}},
}


def start_entry(atlas: Atlas, shared_name: Callable[[Path], str]) -> Entry:
    """Return the part of an atlas's entry that is known before its files are read."""
    if atlas.carried:
        return dict(atlas.carried)
    stamps: dict[str, str] = {}
    deciding = {key: path for key, path in atlas.inputs.items() if key in DECIDING_INPUTS}
    return BLANK | {
        "inputs": {key: shared_name(path) for key, path in atlas.inputs.items()},
        "digests": {key: digest(path, stamps) for key, path in deciding.items()},
        "stamps": stamps,
        "checksum": checksum(atlas.inputs["labels"]),
        "route": atlas.route,
        "space": atlas.space,
        "in_dataset": atlas.in_dataset,
        "has_names": atlas.names_table is not None,
        "checked": atlas.is_checked,
    }


def has_table(entry: Entry) -> bool:
    return "regions" in entry["outputs"]


def changed_files(entry: Entry, files: dict[str, Path]) -> list[str]:
    """Return the keys of the `files` that differ from those that an atlas's table was made of."""
    if not entry["digests"]:  # Version 0.3 kept only a checksum, and knew no other route.
        is_same = "labels" not in files or checksum(files["labels"]) == entry["checksum"]
        return [] if is_same else ["labels"]
    stamps = dict(entry["stamps"])
    return [
        key
        for key in DECIDING_INPUTS
        if key in files and digest(files[key], stamps) != entry["digests"].get(key)
    ]


def origin_of(entry: Entry) -> tuple[str, ...]:
    """Return what two scans' tables must share to be of one atlas.

    That is the route, and the content of each file that is not a subject's own.
    """
    shared = (key for key in entry["digests"] if not is_of_one_subject(Path(entry["inputs"][key])))
    return entry["route"], *(entry["digests"][key] for key in shared)


def entries_before_version_0_4(record: dict[str, Any]) -> dict[str, Entry]:
    """Return the entry of the one atlas that an earlier release's record may have."""
    if "regions" not in record.get("outputs", {}):
        return {}
    origin, inputs = record.get("bids", {}), record["inputs"]
    entry = BLANK | {
        "inputs": {key: inputs[key] for key in ("labels", "label_names") if key in inputs},
        "checksum": origin.get("checksums", {}).get("labels"),
        "in_dataset": bool(origin),
        "outputs": {"regions": record["outputs"]["regions"]},
    }
    return {origin.get("atlas") or Path(inputs["labels"]).name: entry}


def with_atlases(record: dict[str, Any], entries: dict[str, Entry]) -> dict[str, Any]:
    """Return a record that has these atlases in place of any others.

    The keys that describe a single atlas, such as "regions" among the outputs, describe the first
    that has a table. The outputs of the others get keys such as "regions:aseg".
    """
    outputs = {k: v for k, v in record["outputs"].items() if k.split(":")[0] not in ATLAS_OUTPUTS}
    record = record | {"atlases": entries, "outputs": outputs}
    for rank, name in enumerate(sorted(entries, key=lambda each: not has_table(entries[each]))):
        entry, ending = entries[name], f":{name}" if rank else ""
        outputs |= {key + ending: file for key, file in entry["outputs"].items()}
        if rank == 0:
            files = {key: entry["inputs"].get(key) for key in ("labels", "label_names", "template")}
            others = {key: file for key, file in record["inputs"].items() if key not in files}
            record["inputs"] = others | {key: file for key, file in files.items() if file}
            record["options"] = record["options"] | files | {"atlas_check": entry["checked"]}
            if "bids" in record:
                checksums = record["bids"]["checksums"] | {"labels": entry["checksum"]}
                record["bids"] = record["bids"] | {"atlas": name, "checksums": checksums}
    return record
