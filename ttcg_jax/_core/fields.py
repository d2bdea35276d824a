"""Fields of the dataclasses that are pytrees."""

import dataclasses
from typing import Any


def static(default: Any) -> Any:
    """A dataclass field that is part of the program's structure, and is never traced."""
    return dataclasses.field(default=default, metadata={"static": True})
