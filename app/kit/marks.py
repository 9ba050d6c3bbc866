"""How `@answers` and `@handles` mark methods, and how an application finds them again.

A mistake in declaring one is reported when the application opens, not by the first transaction.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from app.errors import ApplicationError

Method = TypeVar("Method", bound=Callable[..., Any])


class Mark(NamedTuple):
    """One decorator: its name, and the parameters of the methods that it goes on."""

    name: str
    parameters: tuple[str, ...]

    def put(self, key: str, detail: object = None) -> Callable[[Method], Method]:
        def decorate(method: Method) -> Method:
            vars(method).setdefault(f"_{self.name}", {})[key] = detail
            return method

        return decorate

    def find(self, application: object, kit_class: type) -> dict[str, tuple[Any, Any]]:
        """Map each key to its bound method and detail. A subclass's mark replaces its base's."""
        found: dict[str, tuple[Any, Any]] = {}
        for owner in reversed(type(application).__mro__):
            for key, (name, detail) in self._declared_by(owner).items():
                method = getattr(application, name)
                # Not `hasattr`, which also finds the metaclass's `register` and `mro`.
                if name in dir(kit_class):
                    raise ApplicationError(
                        f"{owner.__name__}.{name} would replace {kit_class.__name__}.{name}, "
                        "which the node needs. Give your method another name."
                    )
                self._check_callable(method, f"{owner.__name__}.{name}")
                found[key] = (method, detail)
        return found

    def _declared_by(self, owner: type) -> dict[str, tuple[str, Any]]:
        declared: dict[str, tuple[str, Any]] = {}
        for name, member in vars(owner).items():
            for key, detail in getattr(member, "__dict__", {}).get(f"_{self.name}", {}).items():
                if key in declared:
                    raise ApplicationError(
                        f"{owner.__name__}.{declared[key][0]} and .{name} have the same "
                        f"@{self.name}: {key}"
                    )
                declared[key] = (name, detail)
        return declared

    def _check_callable(self, method: Callable[..., Any], name: str) -> None:
        if inspect.iscoroutinefunction(method):
            raise ApplicationError(f"{name} must be a plain method, not async")
        try:
            inspect.signature(method).bind(*self.parameters)
        except TypeError:
            parameters = ", ".join(self.parameters)
            raise ApplicationError(f"{name} must take (self, {parameters})") from None
