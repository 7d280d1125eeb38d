"""Picks each family's settings by one rule, on slots that are not scored.

A search is a generator. It yields the settings of a run, and is sent that run's outcome. So the
searches of all families can advance together, and keep every worker busy.
"""

import math

from studies.ladders import OVERLAYS, families

LIMIT = 1.01  # of the NMSPE over the centralized filter's


def picks(lab, by_seed, names):
    """Return the cheapest settings of each family that are within the limit on every seed."""
    seeds = list(by_seed.values())
    by_overlay = {overlay: _families_on(lab, seeds[0], overlay) for overlay in OVERLAYS}
    searches = {}
    for name in names or by_overlay[OVERLAYS[0]]:
        choices = {overlay: by_name[name] for overlay, by_name in by_overlay.items()}
        if lab.is_quick:
            choices = {"star": _shortened(choices["star"])}
        searches[name] = _search(choices, seeds[0], seeds[1:])
    return _advance_together(lab, searches)


def _families_on(lab, base, overlay):
    # With hops to spare, `neighbours` takes as many rounds as the graph's diameter.
    far = {"scheme.name": "neighbours", "scheme.options.hops": 1000}
    run = lab.figures({overlay: base | far | {"consensus.neighbours": overlay}})[overlay]
    return families(math.sqrt(run["nmspe_centralized"]), round(run["rounds_mean"]))


def _shortened(family):
    efforts, roundings = family.efforts[-1:], family.roundings[-1:]
    return family._replace(efforts=efforts, roundings=roundings, other_encodings=())


def _advance_together(lab, searches):
    found, outcomes = dict.fromkeys(searches), dict.fromkeys(searches)
    while outcomes:
        wanted = {}
        for name, outcome in outcomes.items():
            try:
                wanted[name] = searches[name].send(outcome)
            except StopIteration as end:
                found[name] = end.value
        outcomes = lab.outcomes(wanted)
    return found


def _search(by_overlay, first_seed, other_seeds):
    """Find entries that pass on one seed, and return the cheapest that the others confirm."""
    passed = []
    for overlay, family in by_overlay.items():
        fixed = family.fixed | {"consensus.neighbours": overlay}
        passed += yield from _candidates(family._replace(fixed=fixed), first_seed)
    for _, settings in sorted(passed, key=lambda candidate: candidate[0]):
        for base in other_seeds:
            if not _passes((yield base | settings)):
                break
        else:
            return settings
    return None


def _candidates(family, base):
    """Return the wire bytes and the settings of each entry that was tried and passed."""
    passed = []

    def attempt(effort, rounding):
        settings = family.fixed | effort | rounding
        outcome = yield base | settings
        if _passes(outcome):
            passed.append((outcome.figures["wire_bytes_per_slot"], settings))
        return _passes(outcome)

    *coarser, finest = family.roundings
    efforts = iter(family.efforts)
    for effort in efforts:  # up to the least that passes, or else to the most
        if (yield from attempt(effort, finest)):
            break
    for rounding in reversed(coarser) if passed else ():
        if not (yield from attempt(effort, rounding)):
            break
    for encoding in family.other_encodings:
        yield from attempt(effort, encoding)
    if spare := next(efforts, None):  # in case the other seeds need it
        yield from attempt(spare, finest)
    return passed


def _passes(outcome):
    return outcome.status == "ok" and outcome.figures["nmspe_over_centralized"] <= LIMIT
