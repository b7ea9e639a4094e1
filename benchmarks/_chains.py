"""The chains that benchmarks solve."""

import numpy as np

import sojourn


def with_diagonal(local: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """`local`, with the diagonal that makes each row sum to zero over all the blocks."""
    rates = local - np.diag(local.diagonal())
    return rates - np.diag(sum(block.sum(axis=1) for block in (rates, *others)))


def dense_blocks(phases: int, load: float = 0.9, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random (down, local, up) with no zero entry, at the given load."""
    down, local, up = np.random.default_rng(seed).random((3, phases, phases))
    for _ in range(20):  # scaling `up` also moves the law of the phases, by less each time
        local = with_diagonal(local, down, up)
        system = down + local + up
        system[:, 0] = 1.0
        law = np.linalg.solve(system.T, np.eye(phases)[0])
        factor = load * (law @ down).sum() / (law @ up).sum()
        if abs(factor - 1) < 1e-6:
            return down, local, up
        up *= factor
    raise RuntimeError(f"the blocks of {phases} phases did not reach load {load}")


def mean_level(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> float:
    """Sojourn's whole path: arrays, validated model, mean level."""
    return sojourn.QBD(down=down, local=local, up=up).solve().mean_level
