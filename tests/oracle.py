"""The paper's equations, dense and slow, to be checked by eye."""

import numpy as np


def fire(A, c, seed, fuel):
    """Spread one fire through the cells of `fuel`, and return {cell: mean heat at ignition}."""
    threshold = 1 / A.sum(axis=1)
    burning = {seed: (0, None)}
    for wave in range(1, len(A) + 1):
        heat = c * A[list(burning)].mean(axis=0)
        caught = [i for i in np.flatnonzero(fuel & (heat > threshold)) if i not in burning]
        if not caught:
            return burning, heat
        burning |= {i: (wave, heat[i]) for i in caught}
    raise AssertionError


def cluster(A, c, seed):
    """Returns each cell's fire, wave and heat."""
    fires, waves, heats = np.full(len(A), -1), np.zeros(len(A), int), np.full(len(A), np.nan)
    while (fires < 0).any():
        burning, heat = fire(A, c, seed, fires < 0)
        fires[list(burning)] = fires.max() + 1
        for cell, (wave, value) in burning.items():
            waves[cell], heats[cell] = wave, value
        seed = np.argmin(np.where(fires < 0, heat, np.inf))
    return fires, waves, heats


def counts(A, c, labels):
    """Light every cell once. Returns cells x labels visits."""
    result = np.zeros((len(A), labels.max() + 1), int)
    for seed in range(len(A)):
        result[list(fire(A, c, seed, np.ones(len(A), bool))[0]), labels[seed]] += 1
    return result


def online(to_reference, among, labels, c):
    """The reference cluster that each new cell joins, or -1."""
    threshold = 1 / (to_reference.sum(axis=1) + among.sum(axis=1))
    heat = np.column_stack(
        [c * to_reference[:, labels == k].mean(axis=1) for k in range(labels.max() + 1)]
    )
    return np.where(heat.max(axis=1) > threshold, heat.argmax(axis=1), -1)
