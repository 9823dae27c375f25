"""Add atlases to a finished fit: their files, their entries in its record, and their overlays."""

from pathlib import Path

import numpy as np

from dipy_rician.inputs.excerpt import Excerpt
from dipy_rician.support.atomic import atomic_path, write_text
from dipy_rician.support.text_files import read_json
from dipy_rician.workflows.atlases.entries import with_atlases
from dipy_rician.workflows.files.images import read_and_average_b0
from dipy_rician.workflows.messages import taking_turns
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.compact_fit import COMPACT_FIT, read_compact_fit, stored_anatomy
from dipy_rician.workflows.subject.identity import Record, level_of
from dipy_rician.workflows.subject.outputs import json_text
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.reading import open_scan
from dipy_rician.workflows.subject.report.atlases import with_renewed_sections
from dipy_rician.workflows.subject.summaries import chosen_scalars
from dipy_rician.workflows.subject.tabulation import Tabulation, start_tabulations
from dipy_rician.workflows.subject.unshrunk import average_again


def tabulate_without_sampling(subject: Subject, request: Request) -> list[Tabulation]:
    """Tabulate a subject's atlases from its scan and its compact fit."""
    record, path = read_json(subject.outputs["record"]), subject.outputs[COMPACT_FIT]
    fit = read_compact_fit(path, record["dic"], request.model["num_threads"])
    names = chosen_scalars(fit._signal, subject.outputs)
    if lacking := [name for name in names if f"{name}_unshrunk" not in fit._estimates.maps]:
        raise ValueError(
            f"{path} lacks {lacking[0]}, which was not among the maps of the first run. Delete "
            f"that file, and the same command samples the fit again to add the table."
        )
    series, table, unweighted = open_scan(subject.inputs), fit.model._table, np.zeros(fit.shape)
    data = Excerpt(read_and_average_b0(series, table, unweighted), table.n_given, fit.mask)
    tabulations = start_tabulations(subject, fit, stored_anatomy(fit, series, unweighted))
    if averagers := [each.averager for each in tabulations if each.averager]:
        labelled = [
            each.placed.labels != 0 for each in tabulations if each.placed and each.averager
        ]
        average_again(fit, data, names, averagers, np.any(labelled, axis=0))
    for each in tabulations:
        each.finish(names, level_of(record))
    return tabulations


def _renew_report(path: Path, record: Record, folder: Path) -> None:
    """Bring the report's sections on the atlases and the methods up to date, and leave the rest."""
    if path.is_file():
        page = path.read_text("utf-8", "backslashreplace")
        if (renewed := with_renewed_sections(page, record, folder)) != page:
            write_text(path, renewed)


def add_tabulations(subject: Subject, tabulations: list[Tabulation]) -> None:
    """Write the files of these atlases beside a finished fit.

    The record is updated first, and the tables are written last. If this run is killed, the next
    one finds a table that is listed but missing, and tabulates that atlas again.
    """
    path = subject.outputs["record"]

    def write(keys: set[str]) -> None:
        for each in tabulations:
            for key in keys.intersection(each.outputs).difference(each.atlas.kept):
                with atomic_path(each.outputs[key]) as temporary:
                    each.write(key, temporary)

    # Another run may be adding another atlas to this fit.
    with taking_turns(path, f"add an atlas to {subject.name}"):
        record = read_json(path)
        entries = dict(record["atlases"])
        for each in tabulations:
            if "regions" in each.atlas.kept:  # Only a file beside the table was missing.
                continue
            entries[each.atlas.name] = each.entry
            # An earlier attempt at this atlas may have left files that would now mislead.
            for key in each.atlas.outputs.keys() - each.outputs.keys():
                each.atlas.outputs[key].unlink(missing_ok=True)
        if (renewed := with_atlases(record, entries)) != record:
            write_text(path, json_text(renewed))
        write({"overlay", "region_map", "region_names"})
        _renew_report(subject.outputs["report"], renewed, subject.folder)
        write({"regions"})
