"""The evidence on a structured model's variances, at a cost linear in paths.

This is likelihood.py's smoother, run on each link and each path alone, with a 2 × 2 N for each.
Its input comes from the whole filter, so what other links explain is not counted twice. But it
takes a change on one link to be learnt only by that link's level and burst. That alters the weights
on later slots, and not the fixed point: innovations that are white give found = expected, on
average, under any weights.
"""

from collections.abc import Iterable

import numpy as np

from distkkf.estimation.filter.step import Step, StructuredStep
from distkkf.estimation.filter.structured import StructuredModel
from distkkf.estimation.training.likelihood import Evidence
from distkkf.support.arrays import Floats


def separate_evidence(model: StructuredModel, training_ms: Iterable[Floats]) -> Evidence:
    """Return the evidence on the level's, the burst's and the white noise: each 3 × (L + P)."""
    slots, trend, covariance = [], np.zeros(model.coordinates), model.initial_covariance
    for delays_ms in training_ms:
        observed = np.flatnonzero(~np.isnan(delays_ms))
        trend = model.carry_trend(trend)
        step = Step.after(model, covariance, observed)
        assert isinstance(step, StructuredStep)
        innovation_ms = delays_ms[observed] - step.expected_ms(trend)
        members = np.append(np.arange(model.links), model.links + observed)
        slots.append((members, step.responses(innovation_ms)))
        trend, covariance = trend + step.changes(innovation_ms)[0], step.covariance

    link_damping, path_damping = model.split(model.transition)
    damping = np.hstack([link_damping.reshape(2, -1), path_damping])
    block_damping = damping[:, None] * damping
    score, information = np.zeros_like(damping), np.zeros_like(block_damping)  # r and N
    found, expected = np.zeros((2, 3, model.links + model.paths))
    for members, responses in reversed(slots):
        (weights, precisions), gain = responses[:2], responses[2:]
        # Alone, a link must not seem to learn more than all of a change, or N could blow up.
        gain = gain.clip(0)
        gain /= np.maximum(gain.sum(axis=0), 1)
        white_score = weights - (gain * score[:, members]).sum(axis=0)
        weighted_gain = (information[..., members] * gain).sum(axis=1)
        white_information = precisions + (gain * weighted_gain).sum(axis=0)
        score[:, members] += white_score
        information[..., members] += white_information - weighted_gain - weighted_gain[:, None]
        found[:2] += score**2
        expected[:2] += information.diagonal().T
        found[2, members] += white_score**2
        expected[2, members] += white_information
        score *= damping
        information *= block_damping
    return Evidence(found, expected)
