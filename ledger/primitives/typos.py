"""Says what a mistyped word was likely meant to be."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, get_args

if TYPE_CHECKING:
    from pydantic import BaseModel

#: A client can send a megabyte as a name.
_MAX_COMPARED = 200


def suggestion(typed: str, known: Iterable[str]) -> str:
    by_lower_case = {word.lower(): word for word in known}
    close = get_close_matches(typed[:_MAX_COMPARED].lower(), by_lower_case, n=1)
    return f"; did you mean {by_lower_case[close[0]]!r}?" if close else ""


def describe_unknown_key(model: "type[BaseModel]", place: Sequence[str | int]) -> str:
    """`place` is where pydantic found the key, at any depth of `model`."""
    *parents, key = place
    for parent in parents:
        if isinstance(parent, str) and parent in model.model_fields:
            model = _model_in(model.model_fields[parent].annotation) or model
    known = list(model.model_fields)
    advice = suggestion(str(key), known) or f"; the keys here are {', '.join(known)}"
    return f"unknown key {'.'.join(map(str, place))!r}{advice}"


def _model_in(annotation: object) -> "type[BaseModel] | None":
    if isinstance(annotation, type) and hasattr(annotation, "model_fields"):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
