"""The settings that each family may take. A ladder runs from few bytes to many."""

from typing import NamedTuple

OVERLAYS = "star", "physical"
STEPS = 3, 1.5, 1, 0.5, 0.25, 0.1
ROUNDS = 1, 2, 3, 4, 5, 6, 8, 12, 16, 24
PRECISIONS = 2, 1, 0.5, 0.25, 0.125  # times the centralized filter's RMS error
DELTA8 = {"consensus.encoding": "delta8"}
CHEAP_ADMM = {"consensus.protocol": "admm", "consensus.penalties": "per-link"}


class Family(NamedTuple):
    """What all its entries set, and the choices that are left."""

    fixed: dict
    efforts: list[dict]  # a ladder of hops or rounds
    roundings: list[dict]  # a ladder of steps
    other_encodings: tuple[dict, ...] = ()


def ladder(key, values):
    return [{key: value} for value in values]


def families(rms_error_ms, diameter):
    """Return each family, for a trace with this error and an overlay of this diameter."""
    coded = [
        {"consensus.encoding": "coded", "consensus.precision_ms": float(f"{step_ms:.2g}")}
        for step_ms in (share * rms_error_ms for share in PRECISIONS)
    ]

    def on_innovations(protocol):
        fixed = {"consensus.protocol": protocol, "consensus.payload": "innovations"}
        return Family(fixed, [{}], ladder("consensus.step", STEPS))

    def admm(payload):
        fixed = CHEAP_ADMM | {"consensus.payload": payload, "consensus.warm_start": True}
        # With three rounds or fewer, a cold start does better.
        rounds = [{"consensus.rounds": n, "consensus.warm_start": n > 3} for n in ROUNDS]
        return Family(fixed, rounds, coded, (DELTA8,))

    def by_hops(name, *other_encodings):
        """A `mixing` or a `gain` is left out, so each run tunes it on its training slots."""
        hops = ladder("scheme.options.hops", range(1, diameter + 1))
        return Family({"scheme.name": name}, hops, coded, other_encodings)

    def by_rounds(name, **options):
        fixed = {f"scheme.options.{key}": value for key, value in options.items()}
        fixed |= {"scheme.name": name, "scheme.options.mixing": 1}
        return Family(fixed, ladder("scheme.options.rounds", ROUNDS), coded, (DELTA8,))

    sweep = {"consensus.protocol": "admm-sweep", "consensus.payload": "coordinates"}
    return {
        "quiet-tree": on_innovations("quiet-tree"),
        "tree on innovations": on_innovations("tree"),
        "flood on innovations": on_innovations("flood"),
        "admm-sweep": Family(sweep, [{}], coded),
        "admm in coordinates": admm("coordinates"),
        "admm on measurements": admm("measurements"),
        "admm on d": admm("d"),
        "neighbours": by_hops("neighbours"),
        "kalman-consensus": by_hops("kalman-consensus", DELTA8),
        "diffusion": by_hops("diffusion", DELTA8),
        "diffusion-ci": by_hops("diffusion-ci", DELTA8),
        "information-weighted": by_rounds("information-weighted"),
        "information-consensus": by_rounds(
            "information-consensus", covariances="derived", state="trend-and-noise"
        ),
    }
