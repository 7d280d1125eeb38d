"""Notes and warnings that other code acts on. It goes by their class, and never by their words."""

from typing import Self


class Notice(str):
    """A sentence for the user. It is stored and shown as any other text."""

    __slots__ = ()


class TunedToEdge(Notice):
    """An option's best value was its least or greatest candidate, so a better may lie beyond."""

    __slots__ = ()

    @classmethod
    def of(cls, name: str, best: float, least: float, greatest: float) -> Self:
        return cls(
            f"The best {name} on training slots, {best:g}, is at the edge of its grid, "
            f"{least:g} to {greatest:g}"
        )


class TakenAsTwoWay(Notice):
    """A directed topology's links are used both ways. `consensus.directed` voids this."""

    __slots__ = ()

    @classmethod
    def of(cls, origin: str, links: str = "every link") -> Self:
        return cls(f"{origin}: it is directed, but {links} is taken as two-way")
