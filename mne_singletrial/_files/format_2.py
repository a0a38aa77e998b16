"""The migration of format 2: its records, as those of format 3."""

from typing import Any

from . import schema
from .values import BUILDERS

# For each kind of record, the fields that format 2 lacked, with values that change nothing.
ADDED: dict[str, dict[str, Any]] = {}


def make(kind: str, /, **items: Any) -> Any:
    """Make one of the package's records from its fields in format 2."""
    return schema.make(kind, **items | ADDED.get(kind, {}))


def upgrade(kind: str, items: dict[str, Any]) -> Any:
    """Make the object of any record of format 2."""
    if kind in BUILDERS:
        return BUILDERS[kind](**items)
    return make(kind, **items)
