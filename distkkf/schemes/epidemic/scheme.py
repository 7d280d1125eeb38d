"""The epidemic as a scheme: its options, its checker, and the memory that it needs."""

from pydantic import Field

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.quantiser import Quantiser
from distkkf.estimation.training.learning import Learning
from distkkf.scenario.options import Options
from distkkf.scenario.schema import ConsensusSettings, SchemeSettings
from distkkf.schemes.checker import Checker
from distkkf.schemes.epidemic.checker import HoldingsChecker
from distkkf.schemes.epidemic.node import EpidemicNode, fixed_quantiser
from distkkf.schemes.scheme import Scheme, Sizes
from distkkf.support.arrays import Ints


class EpidemicOptions(Options):
    """The keys of `scheme.options`. docs/datagrams.md says what each one means."""

    window_slots: int = Field(default=16, ge=0, le=250)
    resolution_ms: float | None = Field(default=None, gt=0)
    back_off: bool = True


class Epidemic(Scheme):
    """Agents spread their measurements in datagrams, and each runs its own filter on them."""

    promise = "exact"
    delivery = "datagram"
    Options = EpidemicOptions
    Node = EpidemicNode

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        super().__init__(settings, consensus)
        resolution_ms = self.options.resolution_ms
        if resolution_ms:
            self.step = resolution_ms
            self.label = f"{self.label} to {resolution_ms:g} ms"

    def new_checker(self, acknowledges: bool, learning: Learning | None) -> Checker:
        return HoldingsChecker()

    def quantiser(self, model: Model, state: State, probes: Ints) -> Quantiser | None:
        return fixed_quantiser(model, probes, self.options.resolution_ms)

    def memory_parts(self, sizes: Sizes) -> dict[str, float]:
        # Agents that hold the same share a state, and the reference has a copy of each.
        histories = min(sizes.agents, 3) if self.consensus.share_steps else sizes.agents
        slots = self.options.window_slots + 1
        states = 2 * histories * slots * sizes.covariance_entries
        contacts = 3 * sizes.neighbour_pairs * slots * sizes.agents
        return super().memory_parts(sizes) | {
            "lower scheme.options.window_slots": 8.0 * (states + contacts)
        }
