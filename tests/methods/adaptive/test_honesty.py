"""The quick part of benchmarks/honesty.py."""

import numpy as np
from hierarchies import HIERARCHIES
from honesty import error_shares, overestimates, trial

SLOW = {"moving kink", "100 inputs"}


def test_converged_means_within_the_tolerance():
    names = sorted(HIERARCHIES.keys() - SLOW)
    trials = [trial(HIERARCHIES[name], seed) for name in names for seed in (20, 21)]
    shares = error_shares(trials)
    assert len(shares) == len(trials)
    assert np.mean(shares <= 1) >= 0.95
    assert shares.max() <= 2
    assert np.median(overestimates(trials)) <= 3
