"""The models that the package knows, by the names that saved files and records use.

A model's file in models/ adds it here, through `dipy_rician.model.register`. So the folders that
come before models/ can look a model up without importing it.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dipy_rician.signals.signal_model import SignalModel


class Command(NamedTuple):
    """How a model appears on the command line."""

    # The console script, which starts with "dipy_fit_".
    name: str
    # The value of the BIDS App's --model, and of the entity "model" in its file names.
    label: str
    # DIPY's command that this one replaces, if there is one.
    replaces: str = ""
    # The arguments that DIPY's workflow takes by position after its four files, in its order.
    positional: tuple[str, ...] = ()
    # The defaults in which DIPY's workflow differs from ours.
    defaults: Mapping[str, Any] = {}
    # The flags of our other commands that DIPY's lacks, and that this one therefore lacks too.
    without: tuple[str, ...] = ()
    # The most peaks that the files of DIPY's command have room for.
    most_peaks: int | None = None


# Each value is a subclass of `dipy_rician.model.BayesModel`.
MODELS: dict[str, Any] = {}


def model_named(name: str) -> Any:
    """Return the class of the model with this name. A later release's file may name others."""
    if name not in MODELS:
        raise ValueError(f"this version of dipy_rician has no signal model {name!r}")
    return MODELS[name]


def models_by_label() -> dict[str, Any]:
    """Return the models' classes by the names that the BIDS App gives them."""
    return {model.command.label: model for model in MODELS.values()}


def signal_model(name: str, **arguments: Any) -> SignalModel:
    """Make the signal model that a file names."""
    return model_named(name).signal_type(**arguments)


def wider_models(signal: SignalModel) -> Iterator[Any]:
    """Yield the classes of the models that are recommended for b-values beyond this one's range."""
    for model in MODELS.values():
        if model.signal_type.is_recommended and model.signal_type.highest_b > signal.highest_b:
            yield model
