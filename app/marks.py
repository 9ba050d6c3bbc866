"""How `@answers` and `@handles` mark methods, and how a class finds its marked methods again."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


def marker(kind: str, key: Hashable, detail: object = None) -> Callable[[Method], Method]:
    def mark(method: Method) -> Method:
        vars(method).setdefault(f"_{kind}", {})[key] = detail
        return method

    return mark


def find_marked(cls: type, kind: str, kit_class: type) -> dict[Any, tuple[str, Any]]:
    """Map each key to its method's name and its detail. A subclass's mark replaces its base's."""
    found: dict[Any, tuple[str, Any]] = {}
    for owner in reversed(cls.__mro__):
        own: dict[Any, tuple[str, Any]] = {}
        for name, member in vars(owner).items():
            for key, detail in getattr(member, "__dict__", {}).get(f"_{kind}", {}).items():
                if hasattr(kit_class, name):
                    raise TypeError(
                        f"{owner.__name__}.{name} would replace {kit_class.__name__}.{name}, "
                        "which the node needs. Give your method another name."
                    )
                if key in own:
                    raise TypeError(
                        f"{owner.__name__}.{own[key][0]} and .{name} have the same @{kind}"
                    )
                own[key] = (name, detail)
        found |= own
    return found
