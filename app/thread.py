"""The one thread on which an application's code runs, in a node, a replay or a test.

Where Python raises RecursionError in C code, such as its JSON parser, depends on how much of the
thread's stack is in use and, from 3.14, on the stack's size and address. A main thread's vary from
run to run. Here every call starts at the same place in a stack of the same size.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from functools import cache, partial, wraps
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_Calls = SimpleQueue[tuple[Callable[[], Any], Future[Any]]]

#: Address space, until it is used. On 3.14 it holds a transaction of nothing but JSON's brackets,
#: so that builds of Python with frames of other sizes agree on that too.
STACK_BYTES = 256 * 1024 * 1024

_this_thread = threading.local()


def on_application_thread(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """The caller waits, and shares its context variables, such as the precision of decimals."""

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if hasattr(_this_thread, "runs_applications"):
            return function(*arguments, **keywords)
        context = copy_context()
        outcome: Future[Result] = Future()
        _calls().put((partial(context.run, function, *arguments, **keywords), outcome))
        try:
            return outcome.result()
        finally:
            for variable, value in context.items():
                variable.set(value)

    return call


@cache
def _calls() -> _Calls:
    calls = _Calls()
    usual_bytes = threading.stack_size(STACK_BYTES)
    try:
        threading.Thread(target=_serve, args=[calls], name="application", daemon=True).start()
    finally:
        threading.stack_size(usual_bytes)
    return calls


def _serve(calls: _Calls) -> None:
    _this_thread.runs_applications = True
    while True:
        _settle(*calls.get())


def _settle(call: Callable[[], Any], outcome: Future[Any]) -> None:
    try:
        outcome.set_result(call())
    except BaseException as error:
        outcome.set_exception(error)


os.register_at_fork(after_in_child=_calls.cache_clear)  # a child has only the thread that forked
