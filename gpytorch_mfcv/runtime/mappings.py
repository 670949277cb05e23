"""The two kinds of dictionary whose values may be of any type."""

from __future__ import annotations

from typing import Any, TypeAlias

# The fields of an object as they are stored, by name.
State: TypeAlias = dict[str, Any]
# Keyword arguments that are passed on to a user's likelihood or kernel.
Keywords: TypeAlias = dict[str, Any]
