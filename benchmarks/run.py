"""Print the tables of doc/benchmarks.md. Run nothing else on the machine meanwhile."""

import argparse

import accuracy
import atlases
import effects
import fields
import free_water
import gradients
import kurtosis
import large_studies
import learned
import lesions
import outliers
import picture
import pipelines
import regions
import repairs
import scaling
import speed
import study
import waiting
import widths

SECTIONS = {
    section.__name__: section
    for section in (
        *(
            accuracy.tensors,
            accuracy.orders,
            accuracy.noise,
            accuracy.real,
            accuracy.seeds,
            accuracy.stray_seeds,
            gradients.gradients,
        ),
        *(repairs.repairs, repairs.pulsation, repairs.real_repairs, repairs.false_repairs),
        *(regions.regions, regions.differences, regions.shared_noise, regions.rescans),
        *(widths.widths, widths.processed_widths),
        *(study.study, effects.effects),
        *(atlases.template_rescans, atlases.later_atlas),
        *(pipelines.pipelines, pipelines.processed_scans, pipelines.runs),
        *(fields.denoising, fields.coverage, fields.held_out, fields.blocks),
        *(learned.learned_accuracy, learned.unlike),
        *(lesions.kept_differences, learned.learned_halves),
        *(kurtosis.kurtosis_accuracy, kurtosis.kurtosis_real, picture.picture),
        *(free_water.free_water_accuracy, free_water.free_water_real),
        *(outliers.outlier_tensors, outliers.outlier_kurtosis),
        *(outliers.outlier_real, outliers.outlier_time),
        *(waiting.headline, waiting.waiting, waiting.large_scan, waiting.many_cores),
        *(speed.voxelwise, speed.paper_size),
        *(scaling.scaling, scaling.command_memory, scaling.whole_brain),
        *(large_studies.jobs, large_studies.refusals),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; else all")
    parser.add_argument("--data", help="a folder of real scans")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](arguments.data)
