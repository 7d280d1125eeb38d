"""When a model is fitted, and to how many slots. `predict` and the agents both go by this."""

from collections.abc import Iterator
from typing import NamedTuple


class FitSchedule(NamedTuple):
    """Says when the next fit is due, from how many slots the last one had."""

    window_slots: int  # a fit takes the latest so many
    refit_slots: int = 0  # from one fit to the next; 0: none follows that on a full window
    early_slots: tuple[int, ...] = ()  # also fit on so many, while the window is not full

    def wait(self, fitted_slots: int) -> int | None:
        """Return the slots from a fit on so many until the next fit, if there is one."""
        sizes = (min(size, self.window_slots) for size in (*self.early_slots, self.window_slots))
        waits = [size - fitted_slots for size in sizes if size > fitted_slots]
        refits = [self.refit_slots] if self.refit_slots and fitted_slots else []
        return min(waits + refits, default=None)

    def fits(self, first_slot: int, slots: int) -> Iterator[int]:
        """Yield the slots before which a fit is due, after `first_slot` have been trained on."""
        slot = first_slot
        while wait := self.wait(slot):
            slot += wait
            if slot >= slots:
                return
            yield slot
