"""What the choices of a column share: the user's word, and the wording of a refusal."""

from collections.abc import Collection, Iterable

from distkkf.inputs.headings import parse_unit
from distkkf.inputs.table import Table
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import listed, quoted


def same_name(one: str, other: str) -> bool:
    return one.strip().casefold() == other.strip().casefold()


def index_of(name: str, names: list[str]) -> int | None:
    """Where a name is among others. None unless it is there just once.

    It is sought as it is spelt, then in any case, and then with the unit that a row of units adds.
    """
    found = [at for at, text in enumerate(names) if text == name]
    found = found or [at for at, text in enumerate(names) if same_name(text, name)]
    found = found or [at for at, text in enumerate(names) if same_name(_without_unit(text), name)]
    return found[0] if len(found) == 1 else None


def _without_unit(heading: str) -> str:
    name, bracket, unit = heading.rpartition(" (")
    return name if bracket and parse_unit(unit) else heading


def named_column(table: Table, role: str, name: str) -> int:
    if (column := index_of(name, table.header)) is None:
        raise not_found(table, role, name, table.header)
    return column


def not_found(table: Table, role: str, name: str, known: Collection[str]) -> InputError:
    cause = f"delays.columns.{role} is {quoted(name)}, which is not just one of {listed(known)}"
    return table.error(None, cause + suggest(name, known))


def doubt(table: Table, role: str, rivals: Iterable[str]) -> InputError:
    cause = f"{listed(dict.fromkeys(rivals))} could each be the {role} column"
    return table.error(None, f"{cause}; keep one, or name it with delays.columns.{role}")


def lacking(table: Table, *roles: str) -> InputError:
    keys = " and ".join(f"delays.columns.{role}" for role in roles)
    cause = (
        f"expected a header with a {' and a '.join(roles)} column, but found "
        f"{listed(filter(None, table.header))}; set {keys}"
    )
    if "delay" not in roles:
        example = "-".join(f"{{{role}}}" for role in roles)
        cause += (
            f', or if only the names of the files tell, delays.file_pattern, as in "{example}.csv"'
        )
    return table.error(None, cause)
