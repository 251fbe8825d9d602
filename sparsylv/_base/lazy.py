"""Attributes that are computed on first use."""

import sys

if sys.version_info >= (3, 12):
    from functools import cached_property
else:
    import functools
    from typing import Any, TypeVar

    _Value = TypeVar("_Value")

    class cached_property(functools.cached_property[_Value]):
        """Without the lock, which all instances share, and which a child of `fork` may inherit."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


__all__ = ["cached_property"]
