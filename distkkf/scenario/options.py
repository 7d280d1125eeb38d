"""What a scheme or a protocol declares: its own settings, and what it promises."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar, get_args

from pydantic import ValidationError

from distkkf.scenario.schema import Section
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import printable, quoted

Promise = Literal["exact", "eventual", "near"]


class Options(Section):
    """Subclass this with one annotated attribute for each setting. It is a pydantic model."""


T = TypeVar("T", bound=Options)


def parse_options(declared: type[T], values: Mapping[str, Any], key: str) -> T:
    """Check the table at `key` against what a class declares."""
    if not issubclass(declared, Options):
        raise InputError(f"{key}: {declared.__qualname__} must be a subclass of distkkf.Options")
    known = list(declared.model_fields)
    for name in sorted(set(values) - set(known)):
        offer = f"its options are {', '.join(known)}" if known else "it has no options"
        raise InputError(f"{key}.{printable(name)}: unknown option; {offer}{suggest(name, known)}")
    try:
        return declared.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join([key, *map(str, problem["loc"][:1])])
        if problem["type"] == "missing":
            raise InputError(f"{where}: a value is required") from None
        cause = problem["msg"].removeprefix("Input ").split(", unable")[0]
        raise InputError(f"{where}: {cause}, but is {quoted(problem['input'])}") from None


def check_promise(promise: object, whose: type) -> None:
    if promise not in get_args(Promise):
        raise InputError(
            f"{whose.__name__}.promise: {quoted(promise)} is not 'exact', 'eventual' or 'near'"
        )
