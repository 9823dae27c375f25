"""Scripts that read the record of a released version keep working."""

import json
from pathlib import Path

from subjects import read_record, run, write_subject

RELEASED = Path(__file__).parent / "data/record_format_1.json"


def types_in(value, place=()):
    """Each place in nested JSON, with the type that it holds."""
    found = {(place, type(value))}
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            found |= types_in(each, (*place, key))
    return found


def test_every_key_of_format_1_keeps_its_type(tmp_path):
    assert run(write_subject(tmp_path), tmp_path) == 0
    released, record = json.loads(RELEASED.read_text()), read_record(tmp_path)
    assert not types_in(released) - types_in(record)
    assert record["format"] == released["format"]
    assert released["flag_bits"].items() <= record["flag_bits"].items()
    assert record["diffusivity_scale"] == 1e-3
    assert record["prior"] == {"source": "weak"}
    assert record["verdict"] == {"level": "ok", "findings": [], "notes": []}
