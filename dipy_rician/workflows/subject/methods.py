"""Write a paragraph for a paper's methods section, from the records of one scan or of many.

Each private function words one topic of one record, and gives no text where the topic does not
apply.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dipy_rician.signals.signal_model import MOSTLY_FLUID
from dipy_rician.support.wording import plural
from dipy_rician.workflows.atlases.entries import has_table
from dipy_rician.workflows.subject.identity import Record, signal_of

REFERENCES = {
    "Avants et al., 2008": "Avants B. B., Epstein C. L., Grossman M., Gee J. C. (2008). Symmetric "
    "diffeomorphic image registration with cross-correlation. Medical Image Analysis 12, 26–41.",
    "Cieslak et al., 2021": "Cieslak M., Cook P. A., He X., et al. (2021). QSIPrep: an integrative "
    "platform for preprocessing and reconstructing diffusion MRI data. Nature Methods 18, 775–778.",
    "Garyfallidis et al., 2014": "Garyfallidis E., Brett M., Amirbekian B., et al. (2014). Dipy, a "
    "library for the analysis of diffusion MRI data. Frontiers in Neuroinformatics 8, 8.",
    "Gasbarra et al., 2014": "Gasbarra D., Liu J., Railavo J. (2014). Data augmentation in Rician "
    "noise model and Bayesian Diffusion Tensor Imaging. arXiv:1403.5065.",
}
NOISES = {
    "rice": "Noise was modelled by the {distribution}",
    "resampled": "Noise was modelled by the {distribution}, allowing for the lower variance "
    "after averaging or resampling",
    "denoised": "The data were taken as denoised: noise was modelled by the raw scan's "
    "{distribution}",
    "gaussian": "Noise was modelled as Gaussian",
}
PRIORS = {
    "weak": "The prior was weakly informative.",
    "flat": "The prior was flat.",
    "learned": "The prior was a mixture of Gaussians, learned from each scan by empirical Bayes.",
}
# Each key is the name of a decision, a value of the option "outliers", or a note's "kind.cause".
REPAIRS = {
    "dim_voxels": "Voxels at the noise floor had a prior that was learned from the scan.",
    "overflow": "Intensities that had overflowed their number type were restored.",
    "clipping.ceiling": "Clipped intensities were left out.",
    "gain": "Changes in gain during the scan were estimated from the data and divided out.",
    "pulsation.fluid": "Scatter at b = 0 that would have been taken for a higher noise floor, as "
    "from the pulsation of fluid, was reduced about its mean.",
    "runs": "Each run had its own signal at b = 0.",
    "auto": "Slices and patches were tested for signal dropout, and left out where they showed it.",
    "reject": "Outlying measurements were detected and left out.",
    "perfusion.blood": "The lowest shells were left out because they showed perfusion.",
    "misfit.dark_b0": "The lowest shell was left out because it was darker than the others allow.",
    "misfit.high_shells": "The highest shells were left out as beyond the model's range.",
    "constrained.liquid": "The kurtosis was not kept positive, because it was close to 0.",
}
# A protocol with more shells than this is described by its range of b, to keep the sentence short.
MOST_LISTED_SHELLS = 6


class Methods(NamedTuple):
    """A methods paragraph, and the full references that it cites."""

    paragraph: str
    references: list[str]

    def followed_by(self, other: "Methods") -> "Methods":
        """Join two paragraphs into one, with the references of both."""
        references = sorted({*self.references, *other.references})
        return Methods(f"{self.paragraph} {other.paragraph}", references)


def _source(record: Record) -> str:
    """Describe the preprocessing, which is known only in a BIDS dataset."""
    if "bids" not in record:
        return ""
    if not (pipeline := record["bids"]["pipeline"]):
        return "The scans were fitted without correction for motion, eddy currents or distortion."
    name, cited = pipeline["name"], ""
    if "qsiprep" in name.lower():
        name, cited = "QSIPrep", " (Cieslak et al., 2021)"
    return (
        f"The scans had been preprocessed with {name} {pipeline['version']}".strip() + f"{cited}."
    )


def _nominal(b: int) -> int:
    """Round a b-value in s/mm², so that scans of one protocol get the same sentence."""
    step = 50 if b > 450 else 10
    return step * round(b / step)


def _shells(record: Record) -> str:
    shells = [(each["volumes"], _nominal(each["b"])) for each in record["shells"]]
    listed = ", ".join(f"{n} at b = {b}" for n, b in shells)
    if len(shells) > MOST_LISTED_SHELLS:
        counts, bvals = zip(*shells, strict=True)
        listed = f"{sum(counts)} from b = {bvals[0]} to {bvals[-1]}"
    others = "; the others were left out" if "volumes" in record else ""
    return f"The fitted volumes were {listed} s/mm²{others}."


def _mask(record: Record) -> str:
    if "auto_mask" not in record:
        return ""
    # The releases that made no plan also had another method of masking.
    method = "a threshold that follows the local brightness" if record["plan"] else "median_otsu"
    return f"The image at the lowest b-value was masked with {method}."


def _model(record: Record) -> str:
    versions, model = record["versions"], signal_of(record).description
    return (
        f"{model} were estimated by sampling their posterior distribution (Gasbarra et al., 2014), "
        f"with dipy_rician {versions['dipy_rician']} and DIPY {versions['dipy']} (Garyfallidis et "
        f"al., 2014)."
    )


def _noise(record: Record) -> str:
    noise, options = record["noise"], record["options"]
    measured = record["plan"].get("n_coils", {}).get("source") == "measured"
    distribution = "non-central chi distribution" + (
        " that the noise floor showed" if measured else f" of {options['n_coils']:g} coils"
    )
    level = "estimated in each voxel"
    if noise["source"] == "raw scan":
        level = "estimated from the raw scan"
    elif noise["sigma"]:
        level = "estimated from the " + (
            "background" if noise["source"] == "background" else "noise floor"
        )
    elif options["sigma"] is not None:
        level = "pooled over neighbours" if options["sigma"] == "pooled" else "given"
    distribution = "Rice distribution" if options["n_coils"] == 1 else distribution
    # A correction of the Rice bias is modelled as half a coil.
    if options["rice_corrected"] or (noise["coils"] or 1) < 1:
        distribution = "folded normal distribution, since the Rice bias had been subtracted"
    return f"{NOISES[noise['kind']].format(distribution=distribution)}, and its level was {level}."


def _prior(record: Record) -> str:
    prior = record["prior"]
    if prior["source"] in PRIORS:
        return PRIORS[prior["source"]]
    n = prior["subjects"]
    origin = f"from {n} {plural('scan', n)} of the study" if n else "beforehand"
    return f"The prior was a mixture of Gaussians, learned by empirical Bayes {origin}."


def _choices(record: Record) -> list[str]:
    """Return a sentence for each optional part of the analysis that was used."""
    options = record["options"]
    edges = " that preserves edges" if options["regularization"] == "edge" else ""
    sentences = {
        "positive": f"{signal_of(record).kept_positive} were kept positive.",
        "regularization": f"Neighbouring voxels were tied by a spatial prior{edges}.",
        "grad_dev": "Gradient nonlinearity was corrected voxel by voxel.",
        "outlier_map": "Measurements that had been marked as outliers were left out.",
        "unshrunk": "For averaging, the prior's shrinkage was taken out of each map by one step "
        "of Fisher scoring.",
    }
    chosen = [text for name, text in sentences.items() if options[name]]
    if options["local_prior"] and record["prior"]["source"] not in ("weak", "flat"):
        chosen.insert(0, "The prior's mean followed each scan smoothly in space.")
    return chosen


WITHOUT_FLUID = (
    f"Voxels with a free-water fraction above {MOSTLY_FLUID} were left out of the means of the "
    f"tissue's maps."
)


def _atlases(record: Record) -> list[str]:
    """Return the sentences on the regional means, and on how each atlas reached the scan."""
    entries = {name: each for name, each in record["atlases"].items() if has_table(each)}
    if not entries:
        return []
    ways = {
        "transform": "from {space} by the pipeline's transform",
        "template": "by registering an FA template to the scan's FA, with an affine transform and "
        "then SyN (Avants et al., 2008) in DIPY",
    }
    return [
        "Regional means are of such unshrunk maps, with standard errors that allow for spatially "
        "correlated noise. They leave out voxels that were flagged or too noisy, as in fluid.",
        *([WITHOUT_FLUID] if signal_of(record).fractions else []),
        *(
            f"The atlas {name} was brought to each scan {ways[each['route']].format_map(each)}, "
            f"with nearest-neighbour interpolation."
            for name, each in entries.items()
            if each["route"] in ways
        ),
    ]


def _repairs(record: Record) -> list[str]:
    """Return a sentence for each correction that was made to the scan or to its fit."""
    # The plan's decisions override the options. A release that made no plan has only the options.
    decided = record["options"] | {k: each["value"] for k, each in record["plan"].items()}
    done = [name for name in ("overflow", "gain", "runs", "dim_voxels") if decided.get(name)]
    if decided["outliers"]:
        done.append(decided["outliers"])
    done += [f"{each['kind']}.{each['cause']}" for each in record["verdict"]["notes"]]
    return [text for name, text in REPAIRS.items() if name in done]


def _sampling(record: Record) -> str:
    return f"Sampling aimed at {record['options']['target_ess']:g} effective draws in each voxel."


def _with_count(sentence: str, n: int, total: int) -> str:
    return sentence if n == total else f"{sentence[:-1]} ({n} of {total} scans)."


def methods(records: Sequence[Record]) -> Methods:
    """Describe how these fits were made. A sentence that is not true of all says of how many."""
    parts = _source, _shells, _mask, _model, _noise, _prior, _sampling
    counts = Counter(part(record) for part in parts for record in records)
    counts.update(sentence for record in records for sentence in _repairs(record))
    counts.update(sentence for record in records for sentence in _choices(record))
    counts.update(sentence for record in records for sentence in _atlases(record))
    paragraph = " ".join(_with_count(text, n, len(records)) for text, n in counts.items() if text)
    cited = REFERENCES | {
        k: text for each in records for k, text in signal_of(each).references.items()
    }
    return Methods(paragraph, [cited[key] for key in sorted(cited) if key in paragraph])
