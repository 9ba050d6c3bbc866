"""An application's account of its messages and queries, with their JSON schemas."""

import inspect
from typing import Any, Literal

from app.kit.answerers import Answerer
from app.kit.application import Application, name_of
from app.kit.invoker import Invoker
from app.kit.paths import stored_paths


def describe_application(application: Application, invoker: Invoker) -> dict[str, Any]:
    """Describe the application as it will be in the next block."""
    paths, height = application.query_paths, invoker.height + 1
    stored = stored_paths(application.state) if paths is None else paths
    answerers: dict[str, Answerer | None] = {**dict.fromkeys(stored), **invoker.answerers}
    meter = invoker.meter_at(height)
    return {
        "name": name_of(application),
        "messages": {
            name: _schema(model, "validation")
            for name, (model, from_height) in sorted(invoker.messages.items())
            if from_height <= height
        },
        "queries": {path: _query(answerers[path]) for path in sorted(answerers)},
        "budget": meter and meter.budget.gas,
    }


def _query(answerer: Answerer | None) -> dict[str, Any]:
    return {
        "description": (answerer and inspect.getdoc(answerer.method)) or "",
        "computed": answerer is not None,
        "data": answerer and _schema(answerer.data_model, "validation"),
        "answer": answerer and _schema(answerer.answer_type, "serialization"),
    }


def _schema(annotation: Any, mode: Literal["validation", "serialization"]) -> object:
    if annotation is None:
        return None
    from pydantic import TypeAdapter  # slow to load, and some applications never need it

    try:
        return TypeAdapter(annotation).json_schema(mode=mode)
    except Exception:  # a type of the author's own may have no schema, which must not halt a node
        return {}
