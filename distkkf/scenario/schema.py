"""Every scenario key, with its range and default. docs/scenario.md says what each one means.

None stands for a default that depends on the network or the trace; a run resolves it.
"""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

NEIGHBOUR_GRAPHS = ("physical", "ring", "star", "complete", "nearest")
PLUGIN_KEYS = ("scheme.name", "consensus.protocol")  # may hold "my_file.py:MyClass"

Policy = Literal["random", "fixed", "greedy", "greedy-nodes", "greedy-per-node", "adaptive", "all"]
Delivery = Literal["reliable", "datagram"]
Backend = Literal["simpy", "mpi", "udp"]


class Section(BaseModel):
    """An immutable table of a scenario file, which refuses keys that it does not know."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    def __hash__(self) -> int:
        return hash(tuple(value for value in vars(self).values() if not isinstance(value, dict)))

    @property
    def changed_keys(self) -> list[str]:
        """Those whose value is not the default."""
        return [key for key, value in self if value != type(self).model_fields[key].default]


class NetworkSettings(Section):
    """`[network]`: the topology, and the routes of the monitored paths."""

    topology: str | None = None  # a TopoHub key or a file name
    routes: Path | None = None
    degree: float | None = Field(default=None, ge=1)
    per_direction: bool = False


class DelayColumns(Section):
    """`[delays.columns]`: the user's names for a delay file's columns, which win over guesses."""

    time: str | None = None
    source: str | None = None
    target: str | None = None
    delay: str | None = None


class DelaySettings(Section):
    """`[delays]`: the file of measured delays and how to read it, or where to draw them from."""

    source: Literal["settings", "model"] = "settings"  # of synthetic values
    file: Path | None = None  # or a folder, or a glob
    file_pattern: str | None = None
    columns: DelayColumns = DelayColumns()
    unit: Literal["ms", "s", "us", "ns"] | None = None
    missing: tuple[float | str, ...] = ()
    bin_s: PositiveFloat | None = None
    gaps: float = Field(default=0.0, ge=0, lt=1)


class ModelSettings(Section):
    """`[model]`: the parameters of the delays' model, or how they are fitted."""

    fit: Literal["none", "paper", "auto"] = "none"
    file: Path | None = None
    gamma: NonNegativeFloat = 1.0
    eta: NonNegativeFloat = 0.01
    eta_path: NonNegativeFloat = 0.0
    m0: NonNegativeFloat = 100.0
    m0_path: NonNegativeFloat = 0.0
    sigma2: PositiveFloat = 0.01
    damping: float = Field(default=1.0, gt=0, le=1)
    link_covariance: Path | None = None
    form: Literal["auto", "paths", "links"] = "auto"
    training_slots: NonNegativeInt | None = None
    training_paths: PositiveInt | None = None
    training: Literal["central", "agents"] = "central"
    refit_slots: NonNegativeInt | None = None


class ProbingSettings(Section):
    """`[probing]`: which paths are measured in each slot."""

    policy: Policy = "random"
    paths: PositiveInt | None = None
    nodes: PositiveInt = 1
    paths_per_node: PositiveInt = 1
    fixed_paths: tuple[str, ...] = ()
    planned: bool = False
    meets_faults: bool = False
    bytes: NonNegativeInt = 168  # on the wire for one probe: an IPv4 ping and its reply


class SchemeSettings(Section):
    """`[scheme]`: what each agent does in a slot, and how long it may take."""

    name: str = "agreed-sum"
    deadline_ms: PositiveFloat | None = None
    options: dict[str, Any] = {}  # the scheme checks these
    check_leaks: bool | None = None


class ConsensusSettings(Section):
    """`[consensus]`: what the agents agree on, by which protocol and with which neighbours."""

    protocol: str = "admm"
    options: dict[str, Any] = {}  # the protocol checks these
    payload: Literal["d", "coordinates", "measurements", "innovations"] = "d"
    step: float = Field(default=0.5, ge=1e-6, le=1e3)
    finish: Literal["converge", "decode"] = "converge"
    delivery: Delivery = "reliable"
    interval_ms: float | None = Field(default=None, ge=0.01)
    directed: bool = False
    encoding: Literal["float64", "float32", "delta8", "coded"] = "float64"
    precision_ms: PositiveFloat | None = None
    tolerance_ms: PositiveFloat = 1e-6
    rounds: PositiveInt | None = None
    max_rounds: PositiveInt = 100_000
    rho: PositiveFloat | None = None
    penalties: Literal["uniform", "per-link"] = "uniform"
    relaxation: float | None = Field(default=None, gt=0, lt=1)
    asynchronous: bool = False
    warm_start: bool | None = None
    neighbours: str = "physical"  # one of NEIGHBOUR_GRAPHS, a generated graph, or a file's name
    nearest: PositiveInt = 3
    centre: str | None = None
    acknowledge: bool | None = None
    retries: PositiveInt | None = None
    timeout_ms: PositiveFloat | None = None
    share_steps: bool = True

    @property
    def has_roll_call(self) -> bool:
        """Whether the payload needs all agents to know first which probes were lost."""
        return self.payload in ("d", "coordinates")

    @property
    def starts_warm(self) -> bool:
        if self.finish == "decode" and self.rounds:
            return False  # decoding takes the terms apart, and guesses that differ would blur them
        # By default the paper's payload stays the paper's, and a guess needs agents that agree.
        by_default = self.payload == "measurements" and not self.rounds
        by_default |= self.encoding == "coded"  # which pays for every bit of a cold start
        return by_default if self.warm_start is None else self.warm_start


class LinkSettings(Section):
    """`[links]`: how the network carries the agents' messages, and how it fails at random."""

    medium: Literal["wired", "broadcast"] = "wired"
    bandwidth_mbps: PositiveFloat = 1000.0
    load: float = Field(default=0.0, ge=0, le=0.99)
    jitter_ms: NonNegativeFloat = 0.0
    header_bytes: NonNegativeInt = 28
    mtu_bytes: PositiveInt = 1500
    compute_ms: NonNegativeFloat = 0.0
    clock_skew_ms: NonNegativeFloat = 0.0
    slot_ms: PositiveFloat = 60_000.0
    loss: float = Field(default=0.0, ge=0, le=1)
    packet_loss: float = Field(default=0.0, ge=0, le=1)
    burst_messages: float | None = Field(default=None, ge=1)
    duplication: float = Field(default=0.0, ge=0, le=1)
    reordering: float = Field(default=0.0, ge=0, le=1)
    queue_bytes: PositiveInt | None = None
    reroute_ms: NonNegativeFloat = 50.0
    churn: float = Field(default=0.0, ge=0, le=0.99)
    churn_ms: float = Field(default=50.0, ge=0.1)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.mtu_bytes <= self.header_bytes:
            raise ValueError("mtu_bytes must exceed header_bytes")
        if self.burst_messages and self.loss > self.burst_messages / (self.burst_messages + 1):
            raise ValueError("loss is too high for bursts this short; raise burst_messages")
        return self

    def wire_bytes(self, payload_bytes: int) -> int:
        """Return a message's size with a header for each of its packets."""
        packets = -(-payload_bytes // (self.mtu_bytes - self.header_bytes)) or 1
        return payload_bytes + packets * self.header_bytes


_FAULT_KEYS = {  # kind: (required, optional)
    "crash": (("node",), ("after_messages",)),
    "slow": (("node", "delay_ms"), ()),
    "cut": (("link",), ()),
    "partition": (("nodes",), ()),
}


class Fault(Section):
    """One of `[[faults]]`: a failure that is injected for a range of slots."""

    kind: Literal["crash", "cut", "partition", "slow"]
    node: str | None = None
    link: tuple[str, str] | None = None
    nodes: tuple[str, ...] | None = None
    from_slot: NonNegativeInt = 0
    until_slot: PositiveInt | None = None
    after_messages: NonNegativeInt | None = None
    delay_ms: PositiveFloat | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        required, optional = _FAULT_KEYS[self.kind]
        for key in ("node", "link", "nodes", "after_messages", "delay_ms"):
            if key in required and not getattr(self, key):
                raise ValueError(f"a {self.kind} fault needs {key}")
            if key not in required + optional and getattr(self, key) is not None:
                raise ValueError(f"a {self.kind} fault takes no {key}")
        if self.until_slot is not None and self.until_slot <= self.from_slot:
            raise ValueError("until_slot must come after from_slot")
        return self

    @property
    def cuts_links(self) -> bool:
        return self.kind in ("cut", "partition")

    def holds_in(self, slot: int) -> bool:
        return self.from_slot <= slot and (self.until_slot is None or slot < self.until_slot)

    def strikes_in(self, scenario: "Scenario") -> bool:
        """Whether it holds in a slot in which agents run, as far as the scenario says."""
        slot = max(self.from_slot, scenario.first_agent_slot)
        return self.holds_in(slot) and (scenario.slots is None or slot < scenario.slots)


class OutputSettings(Section):
    """`[output]`: what a run scores and stores beyond its usual results."""

    per_agent: bool = False
    agent_intervals: bool = False
    forecast_slots: PositiveInt | None = None
    baselines: tuple[Literal["wavelets", "wavelets5", "vivaldi", "factorisation"], ...] = ()
    array_budget_mb: PositiveFloat = 500.0
    report: bool = True
    message_slots: tuple[NonNegativeInt, ...] = ()
    convergence_slots: tuple[NonNegativeInt, ...] = ()


class Scenario(Section):
    """An immutable description of one run."""

    seed: NonNegativeInt = 1
    slots: PositiveInt | None = None
    network: NetworkSettings = NetworkSettings()
    delays: DelaySettings = DelaySettings()
    model: ModelSettings = ModelSettings()
    probing: ProbingSettings = ProbingSettings()
    scheme: SchemeSettings = SchemeSettings()
    consensus: ConsensusSettings = ConsensusSettings()
    links: LinkSettings = LinkSettings()
    faults: tuple[Fault, ...] = ()
    output: OutputSettings = OutputSettings()
    inputs: dict[str, str] = {}  # by the key that names an input: its SHA-256

    @property
    def first_agent_slot(self) -> int:
        return 0 if self.model.training == "agents" else self.model.training_slots or 0

    @property
    def agents_learn(self) -> bool:
        return self.model.training == "agents" or bool(self.model.refit_slots)

    @property
    def deadline_ms(self) -> float:
        return self.scheme.deadline_ms or self.links.slot_ms

    @property
    def deadline_key(self) -> str:
        return "scheme.deadline_ms" if self.scheme.deadline_ms else "links.slot_ms"
