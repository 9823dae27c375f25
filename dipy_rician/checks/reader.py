"""Who reads a finding, which decides how its remedy is spelt."""

import enum


class Reader(enum.Enum):
    LIBRARY = enum.auto()
    COMMAND = enum.auto()
    BIDS_APP = enum.auto()  # whose learned prior is always that of the whole dataset

    def either(self, library: str, command: str) -> str:
        return library if self is Reader.LIBRARY else command

    def option(self, name: str, value: str | bool | None = None) -> str:
        """As ``prior="weak"``, or as ``--prior weak``."""
        if value is None:
            return self.either(name, f"--{name}")
        literal = f'"{value}"' if isinstance(value, str) else value
        return self.either(f"{name}={literal}", f"--{name} {str(value).lower()}")
