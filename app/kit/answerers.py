"""The methods that compute answers to queries, which may take and return pydantic models.

pydantic is imported only for an application that uses it, since it is slow to load.
"""

import inspect
from collections.abc import Callable
from typing import Any, get_args

from ledger.primitives.codes import Code, Refused


class Answerer:
    """Its annotations say whether the data and the answer are the JSON of models."""

    def __init__(self, method: Callable[[Any], object]) -> None:
        self.method = method
        signature = inspect.signature(method)
        data_type = _resolved(method, next(iter(signature.parameters.values())).annotation)
        answer_type = _resolved(method, signature.return_annotation)
        self.data_model = data_type if _is_model(data_type) else None
        self.answer_type = answer_type if _holds_model(answer_type) else None

    def __call__(self, data: bytes) -> object:
        answer = self.method(_parsed(self.data_model, data) if self.data_model else data)
        if answer is None or not (self.answer_type or _is_model(type(answer))):
            return answer
        from pydantic_core import to_json

        return to_json(answer)


def _parsed(model: Any, data: bytes) -> object:
    from pydantic import ValidationError

    from ledger.primitives.message import describe_problems

    try:
        return model.model_validate_json(data or b"{}")
    except ValidationError as error:
        log = f"not a valid {model.__name__}: {describe_problems(error, model)}"
        raise Refused(log, Code.MALFORMED) from None


def _resolved(method: Callable[..., object], annotation: Any) -> Any:
    """One at a time, since the other may name something that only type checkers import."""
    if not isinstance(annotation, str):
        return annotation
    try:
        return eval(annotation, getattr(inspect.unwrap(method), "__globals__", {}))
    except Exception:
        return None


def _is_model(annotation: object) -> bool:
    return isinstance(annotation, type) and hasattr(annotation, "model_validate_json")


def _holds_model(annotation: object) -> bool:
    return _is_model(annotation) or any(map(_holds_model, get_args(annotation)))
