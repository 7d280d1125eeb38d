"""Declares each entry of a run's summary, and each number that is computed from those.

The verdict, the report and the tables read a result through these declarations. sweep.csv has a
column for each quantity, in the order of this file. docs/output.md says what they mean.

To add a quantity, declare it here and give it a value in experiment/summary.py, or else a `compute`
here. Mark it as optional, since stored results lack it. To show it in the table of a sweep or a
comparison, list it in report/sweep_tables.py.
"""

from typing import Any

from distkkf.results.declarations import (
    AS_GIVEN,
    BYTES,
    COUNT,
    FINE_PERCENT,
    PERCENT,
    RATIO,
    TENTHS,
    THREE_DIGITS,
    TWO_DIGITS,
    Fact,
    Format,
    Group,
    Number,
    Quantity,
    Summary,
)


def _over_centralized(measure: Group, label: str) -> Quantity[Number]:
    """Declare the agents' error as a multiple of the centralized filter's."""

    def compute(summary: Summary) -> Number:
        agents = measure.member("distributed").of(summary)
        centralized = measure.member("centralized").of(summary)
        if agents is None or not centralized:
            return None
        return agents / centralized

    return Quantity(
        f"{measure.name}_over_centralized",
        f"{measure.label} over centralized",
        format=RATIO,
        short_label=label,
        compute=compute,
    )


def _per_slot(total: Quantity[Any], short_label: str, format: Format = BYTES) -> Quantity[Any]:
    """Declare a total's mean over the scored slots."""

    def compute(summary: Summary) -> Number:
        count = total.of(summary)
        slots = SCORED_SLOTS.of(summary)
        return None if count is None or not slots else count / slots

    return Quantity(
        f"{total.name}_per_slot",
        f"{total.label} a slot",
        format=format,
        short_label=short_label,
        compute=compute,
    )


def _bytes_at(busiest: Fact[dict[str, Any] | None], label: str) -> Quantity[int]:
    """Declare the wire bytes of the busiest link or agent. They are 0 if nothing was sent."""

    def compute(summary: Summary) -> int:
        place = busiest.of(summary)
        return place["bytes"] if place else 0

    return Quantity(f"{busiest.name}_bytes", label, format=BYTES, compute=compute)


# What ran
FORMAT = Fact[int]("format")
BACKEND = Fact[str]("backend")
RANKS = Fact[int]("ranks")
SCHEME = Fact[str]("scheme")
PROMISE = Fact[str | None]("promise", is_optional=True)
PROTOCOL = Fact[str | None]("protocol")
STEP = Fact[float | None]("step", is_optional=True)  # to which the agents round what they send
HAS_FAULTS = Fact[bool]("has_faults")
FIT_SLOTS = Fact[list[int] | None]("fit_slots", is_optional=True)
ON_PATHS = Fact[bool | None]("on_paths", is_optional=True)  # false for a model's own rows
UNIT = Fact[str | None]("unit", is_optional=True)  # of the values, whatever a name's ending says
SLOT_STRIDE = Fact[int]("slot_stride")
VERSIONS = Fact[dict[str, str]]("versions")
OBJECTS = Fact[dict[str, str] | None]("objects", is_optional=True)  # those from Python, as digests
AGENTS = Quantity[int]("agents", "agents", format=COUNT)
PATHS = Quantity[int]("paths", "paths", format=COUNT)
SLOTS = Quantity[int]("slots", "slots", format=COUNT)
TRAINING_SLOTS = Quantity[int]("training_slots", "training slots", format=COUNT)
SCORED_SLOTS = Quantity[int](
    "scored_slots",
    "scored slots",
    format=COUNT,
    is_column=False,
    compute=lambda summary: SLOTS.of(summary) - TRAINING_SLOTS.of(summary),
)

# How it ended
PARTIAL = Fact[bool]("partial")
WITHIN_TOLERANCE = Fact[bool | None]("within_tolerance")  # None if the run is not judged
FAILURE = Fact[str | None]("failure")
FAILURE_KIND = Fact[str | None]("failure_kind")
NOTES = Fact[list[str]]("notes")
WARNINGS = Fact[list[str]]("warnings")
MAX_DEVIATION = Quantity[Number](
    "max_deviation_ms", "largest deviation", "ms", short_label="deviation"
)

# Each predictor's errors
NMSPE = Group("nmspe", "NMSPE", "ms²", prefix="nmspe_")
MAE = Group("mae", "MAE", "ms", prefix="mae_", is_optional=True)
MEDIAN_ERROR = Group("median_error", "median", "ms", prefix="median_error_", is_optional=True)
NMSPE_ALL_PATHS = Group(
    "nmspe_all_paths", "error on all paths", "ms²", prefix="nmspe_all_paths_", is_optional=True
)
AGENTS_NMSPE = NMSPE.member("distributed")
CENTRALIZED_NMSPE = NMSPE.member("centralized")
KRIGING_NMSPE = NMSPE.member("kriging")
AGENTS_NMSPE_ALL_PATHS = NMSPE_ALL_PATHS.member("distributed")
NMSPE_RATIO = _over_centralized(NMSPE, "NMSPE ratio")
MAE_RATIO = _over_centralized(MAE, "MAE ratio")

# What was sent
TRAFFIC = Group("traffic", "", format=BYTES, prefix="")
MESSAGES = TRAFFIC.member("messages", format=COUNT)
DROPPED = TRAFFIC.member("dropped", "dropped messages", COUNT)
PAYLOAD_BYTES = TRAFFIC.member("payload_bytes", "payload bytes")
WIRE_BYTES = TRAFFIC.member("wire_bytes", "wire bytes")
LINK_BYTES = TRAFFIC.member("link_bytes", "link bytes")
PROBE_BYTES = TRAFFIC.member("probe_bytes", "probe bytes")
TRAINING_BYTES = TRAFFIC.member("training_bytes", "training bytes")
MESSAGES_PER_SLOT = _per_slot(MESSAGES, "messages", THREE_DIGITS)
PAYLOAD_BYTES_PER_SLOT = _per_slot(PAYLOAD_BYTES, "payload")
WIRE_BYTES_PER_SLOT = _per_slot(WIRE_BYTES, "wire a slot")
LINK_BYTES_PER_SLOT = _per_slot(LINK_BYTES, "on links")
PROBE_BYTES_PER_SLOT = _per_slot(PROBE_BYTES, "probes")
EVERY_PATH_PROBE_BYTES = Quantity[Any](
    "every_path_probe_bytes", "probing every path", format=BYTES, is_optional=True
)

# The size of the problem
NEIGHBOUR_PAIRS = Quantity[int]("neighbour_pairs", "pairs of neighbours", format=COUNT)
ALGEBRAIC_CONNECTIVITY = Quantity[Number](
    "algebraic_connectivity", "algebraic connectivity", is_optional=True
)
FILTER_SIZE = Quantity[int]("filter_size", "the filter's coordinates", format=COUNT)

# How near the agents came to the reference
TOLERANCE = Quantity[float]("tolerance_ms", "tolerance", "ms", AS_GIVEN)
MAX_UNFLAGGED_DEVIATION = Quantity[Number](
    "max_unflagged_deviation_ms", "largest unflagged deviation", "ms", TWO_DIGITS
)
MAX_SIDE_DEVIATION = Quantity[Number](
    "max_side_deviation_ms", "largest deviation within a partition", "ms", TWO_DIGITS
)
AVAILABILITY = Quantity[Number](
    "availability", "availability", format=FINE_PERCENT, short_label="available"
)
EXACT_SHARE = Quantity[Number]("exact_share", "exact", format=FINE_PERCENT, is_optional=True)
DEGRADED = Quantity[int]("degraded", "flagged predictions", format=COUNT)

# Intervals and forecasts
CALIBRATED_50 = Quantity[Number](
    "calibrated_50", "within the 50 % interval", format=PERCENT, is_optional=True
)
CALIBRATED_95 = Quantity[Number](
    "calibrated_95", "within the 95 % interval", format=PERCENT, is_optional=True
)
COVERAGE_95 = Quantity[Number]("coverage_95", "within 1.96 standard deviations", format=PERCENT)
FORECAST_NMSPE = Quantity[Number]("forecast_nmspe", "forecast NMSPE", "ms²", is_optional=True)
CENTRALIZED_FORECAST_NMSPE = Quantity[Number](
    "forecast_nmspe_centralized", "centralized forecast NMSPE", "ms²", is_optional=True
)
FORECAST_COVERAGE_95 = Quantity[Number](
    "forecast_coverage_95", "forecast's coverage", format=PERCENT, is_optional=True
)
# Whose trend FORECAST_NMSPE scores, if it is not the mean over all agents.
FORECAST_BY = Fact[str | None]("forecast_by", is_optional=True)
CENTRALIZED_ONLY = Fact[list[str] | None]("centralized_only", is_optional=True)

# Where the bytes went, and how long agreement took
BUSIEST_LINK = Fact[dict[str, Any] | None]("busiest_link")
BUSIEST_AGENT = Fact[dict[str, Any] | None]("busiest_agent")
BUSIEST_LINK_BYTES = _bytes_at(BUSIEST_LINK, "busiest link")
BUSIEST_AGENT_BYTES = _bytes_at(BUSIEST_AGENT, "busiest agent")
BUSIEST_LINK_BYTES_PER_SLOT = _per_slot(BUSIEST_LINK_BYTES, "busiest link")
BUSIEST_AGENT_BYTES_PER_SLOT = _per_slot(BUSIEST_AGENT_BYTES, "busiest agent")
MEAN_ROUNDS = Quantity[Number]("rounds_mean", "rounds")
MEAN_TIME_TO_AGREE = Quantity[Number](
    "agree_ms_mean", "time to agree", "ms", short_label="to agree"
)
MAX_TIME_TO_AGREE = Quantity[Number]("agree_ms_max", "longest time to agree", "ms")
OVERRUNS = Quantity[int]("overruns", "overruns", format=COUNT)

# Where it ran. A sweep's cells run on SimPy, so the four columns on MPI are empty.
MPI_LIBRARY = Fact[str | None]("mpi_library", is_optional=True, is_column=True)
HOSTS = Fact[Any]("hosts", is_optional=True, is_column=True)
SYNCHRONIZATIONS = Fact[int | None]("synchronizations", is_optional=True, is_column=True)
BY_RANK = Fact[list[dict[str, Any]] | None]("by_rank", is_optional=True, is_column=True)
UDP = Fact[dict[str, Any] | None]("udp", is_optional=True)
MODEL_BYTES = Quantity[Number]("model_bytes", "sending the model", format=BYTES, is_optional=True)
WALL_TIME = Quantity[float]("wall_s", "wall-clock time", "s", TENTHS)

# Numbers that the scheme names: those that it ran with, and those that its nodes recorded
PARAMETERS = Group("parameters", "", prefix="parameter_")
RHO = PARAMETERS.member("rho", "ρ", AS_GIVEN)  # the mean, where each link has its own
RELAXATION = PARAMETERS.member("relaxation", "α", AS_GIVEN)
RATE = PARAMETERS.member("rate", "predicted rate", AS_GIVEN)  # the error's factor in a round
METRICS = Group("metrics", "", prefix="metric_", is_optional=True)

# All of the above, in their order.
DECLARED: list[Fact[Any]] = [value for value in list(globals().values()) if isinstance(value, Fact)]
