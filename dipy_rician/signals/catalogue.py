"""The signal models, by the names that files know them by."""

from typing import Any

from dipy_rician.signals.kurtosis import KurtosisSignal
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor import TensorSignal

SIGNAL_MODELS: dict[str, type[SignalModel]] = {
    each.name: each for each in (TensorSignal, KurtosisSignal)
}
# What a remedy falls back on, and what it turns to for a log signal that bends with b.
SIMPLEST, BENDING = TensorSignal(2), KurtosisSignal()


def signal_model(name: str, **arguments: Any) -> SignalModel:
    if name not in SIGNAL_MODELS:
        raise ValueError(f"this version of dipy_rician has no signal model {name!r}")
    return SIGNAL_MODELS[name](**arguments)
