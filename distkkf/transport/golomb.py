"""Whole numbers of any size in a code of variable length: the exponential Golomb code.

For order k, add 2ᵏ to a number from 0 up. If that has b bits, write b - k - 1 zeros and then those
bits. So numbers below 2ᵏ take k + 1 bits, and each doubling takes two more. Order 0 is Elias's
gamma code. Every word holds a 1, so the zeros that fill the last byte are no word.
"""

from functools import lru_cache

_WORDS_KEPT = 8192


@lru_cache(_WORDS_KEPT)
def word(number: int, order: int) -> str:
    """Return the code of a number that is not negative, as a text of zeros and ones."""
    shifted = number + (1 << order)
    return f"{shifted:0{2 * shifted.bit_length() - order - 1}b}"


def folded(number: int) -> int:
    """Number 0, 1, -1, 2, -2, ... from 0."""
    return 2 * number - 1 if number > 0 else -2 * number


def unfolded(number: int) -> int:
    return (number + 1) // 2 if number % 2 else -number // 2


def best_order(numbers: list[int]) -> int:
    """Return about the order that gives the fewest bits: the median of the numbers' lengths."""
    if not numbers:
        return 0
    return sorted(numbers)[(len(numbers) - 1) // 2].bit_length()


def to_bytes(bits: str) -> bytes:
    size = (len(bits) + 7) // 8
    return int(bits.ljust(8 * size, "0") or "0", 2).to_bytes(size, "big")


class WordReader:
    """Takes the words of a message one after another."""

    def __init__(self, body: bytes) -> None:
        self._bits = f"{int.from_bytes(body, 'big'):0{8 * len(body)}b}"
        self._at = 0

    @property
    def bytes_read(self) -> int:
        return (self._at + 7) // 8

    def read(self, order: int, count: int | None = None) -> list[int]:
        """Return the next `count` numbers; by default all that are left."""
        bits, at, offset = self._bits, self._at, 1 << order
        numbers: list[int] = []
        while len(numbers) != count and (first := bits.find("1", at)) >= 0:
            zeros = first - at
            at = first + zeros + order + 1
            numbers.append(int(bits[first:at], 2) - offset)
        self._at = at
        return numbers
