"""Work of the observer that the runs of one process would each do alike, and so do once.

A result is kept under a digest of its function and arguments. For something that moves on from slot
to slot, the digest covers every step so far. Only a step's result is kept, and not the large state
behind it. So a run that leaves the known steps first catches up on those that it skipped.

Results are kept as bytes, so no run can change what another gets. No agent sees any of this.
"""

import hashlib
import pickle
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
from scipy.sparse import csr_array

from distkkf.arrays import Floats, Ints
from distkkf.estimation.filter.kalman import State

T = TypeVar("T")

_ENTRY_BYTES = 200  # what keeping a result takes beyond its own


class SharedWork:
    def __init__(self, budget_bytes: float = 0) -> None:
        """Beyond the budget, what was used longest ago is dropped. With none, nothing is shared."""
        self._is_on, self._free_bytes = budget_bytes > 0, budget_bytes
        self._results: OrderedDict[bytes, bytes] = OrderedDict()

    def __call__(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return `function(*arguments)`. It must be pure."""
        compute = partial(function, *arguments)
        return self.recall(_digest(function, arguments), compute) if self._is_on else compute()

    def new(self, cls: Callable[..., T], *arguments: Any) -> T:
        """Return `cls(*arguments)`, for its methods alone.

        What they do may depend only on the positional arguments of this and all earlier calls.
        A keyword is a hint that saves work. It may be large, so it is not kept.
        """
        return cast(T, _SharedObject(self, cls, arguments)) if self._is_on else cls(*arguments)

    def state(self, state: State) -> State:
        """Return the same state, with all that `State.advanced` leads to from it shared."""
        return _SharedState(self, _digest(state), state) if self._is_on else state

    def recall(self, key: bytes, compute: Callable[[], T]) -> T:
        if key in self._results:
            self._results.move_to_end(key)
            return pickle.loads(self._results[key])
        result = compute()
        self._results[key] = kept = pickle.dumps(result, 5)  # which keeps arrays read-only
        self._free_bytes -= len(kept) + _ENTRY_BYTES
        while self._free_bytes < 0:
            self._free_bytes += len(self._results.popitem(last=False)[1]) + _ENTRY_BYTES
        return result


class _SharedObject:
    def __init__(self, work: SharedWork, cls: Callable[..., Any], arguments: tuple) -> None:
        self._work, self._key, self._object = work, _digest(cls, arguments), cls(*arguments)
        self._skipped: deque[Callable[[], Any]] = deque()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **hints: Any) -> Any:
            self._key = _digest(self._key, name, *arguments)
            self._skipped.append(partial(getattr(self._object, name), *arguments))
            return self._work.recall(self._key, partial(self._catch_up, hints))

        return call

    def _catch_up(self, hints: dict[str, Any]) -> Any:
        while len(self._skipped) > 1:
            self._skipped.popleft()()
        return self._skipped.pop()(**hints)


class _SharedState(State):
    """Its covariance and step are too large to keep, so they are computed on demand."""

    def __init__(
        self, work: SharedWork, key: bytes, before: State, taken: tuple[Ints, Floats] | None = None
    ) -> None:
        """It is `before`, advanced by the measurements `taken` if there are any."""
        self._work, self._key, self._before, self._taken = work, key, before, taken
        # Bytes are unpickled far quicker than arrays.
        kept = work.recall(
            key, lambda: (self._whole.trend.tobytes(), self._whole.prediction.tobytes())
        )
        trend, prediction = map(np.frombuffer, kept)
        vars(self).update(trend=trend, prediction=prediction, model=before.model)

    covariance = cast(Any, property(lambda self: self._whole.covariance))
    step = cast(Any, property(lambda self: self._whole.step))

    @cached_property
    def observed(self) -> Ints:
        assert self._taken
        return self._taken[0][~np.isnan(self._taken[1])]

    def advanced(self, paths: Ints, measured_ms: Floats) -> State:
        taken = paths, measured_ms
        return _SharedState(self._work, _digest(self._key, *taken), self, taken)

    @property
    def _whole(self) -> State:
        if not hasattr(self, "_computed"):
            skipped, state = [], cast(State, self)
            while isinstance(state, _SharedState) and not hasattr(state, "_computed"):
                skipped.append(state._taken)
                state = state._before
            state = getattr(state, "_computed", state)
            for taken in filter(None, reversed(skipped)):
                state = state.advanced(*taken)
            self._computed = state
            del self._before  # or it would hold on to every covariance so far
        return self._computed


class _ByContent(pickle.Pickler):
    """Writes equal values alike, whatever they have cached and whichever parts they share."""

    def reducer_override(self, value: Any) -> Any:
        if (content := _content(value)) is not value:
            return tuple, content
        if isinstance(value, csr_array):
            return csr_array, (value.data, value.indices, value.indptr, value.shape)
        if is_dataclass(value) and not isinstance(value, type):
            return type(value), tuple(getattr(value, field.name) for field in fields(value))
        return NotImplemented


def _content(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray) and not value.dtype.hasobject
    return (value.dtype.str, value.shape, value.tobytes()) if is_array else value


def _digest(*values: Any) -> bytes:
    digest = hashlib.sha256()
    pickler = _ByContent(SimpleNamespace(write=digest.update))
    pickler.fast = True  # no references to what was written before
    pickler.dump(list(map(_content, values)))  # which is quicker than to be called back
    return digest.digest()
