"""Letting `jax.export` serialize a function that takes or returns a result."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)


def serializable(cls: Class) -> Class:
    """Register a pytree dataclass. Its fields are stored by name, so that it may gain more."""
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in static]

    def write(values: Sequence[Any]) -> bytes:
        return json.dumps([dict(zip(static, values, strict=True)), traced]).encode()

    def build(aux_data: Any, children: Sequence[Any]) -> Any:
        values, names = aux_data
        values = {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}
        return cls(**values, **dict(zip(names, children, strict=True)))

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"ttcg_jax.{cls.__name__}",
        serialize_auxdata=write,
        deserialize_auxdata=json.loads,
        from_children=build,
    )
    return cls
