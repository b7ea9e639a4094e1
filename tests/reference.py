"""Slow, independent answers: textbook methods in extended precision, and brute force on a truncated chain.

Nothing here imports Sojourn. Chains are given by the keywords of `sojourn.QBD`. As there, off-diagonal rates are
the data and diagonals are rebuilt, so the same code serves continuous and discrete time.
"""

from functools import cached_property

import mpmath
import numpy as np


def assert_close(found, right, tolerance=1e-13):
    """Every entry has a relative error within `tolerance`, however small it is."""
    np.testing.assert_allclose(found, np.asarray(right, dtype=float), rtol=tolerance, atol=0)


def precise(array, digits=80):
    """The same numbers as an array of mpmath floats that keep `digits` digits in arithmetic."""
    if digits not in _CONTEXTS:
        _CONTEXTS[digits] = mpmath.mp.clone()
        _CONTEXTS[digits].dps = digits
    return np.frompyfunc(_CONTEXTS[digits].mpf, 1, 1)(np.asarray(array, dtype=float))


_CONTEXTS = {}


def solve(matrix, right):
    """matrix^-1 @ right, by Gauss-Jordan elimination with partial pivoting on any kind of number."""
    size = len(matrix)
    rows = np.column_stack([matrix, right])
    for p in range(size):
        best = p + np.argmax(np.abs(rows[p:, p]))
        rows[[p, best]] = rows[[best, p]]
        rows[p, p:] = rows[p, p:] / rows[p, p]
        for i in np.flatnonzero(rows[:, p]):
            if i != p:
                rows[i, p:] -= rows[p, p:] * rows[i, p]
    return rows[:, size:].reshape(np.shape(right))


def inverse(matrix):
    return solve(matrix, np.eye(len(matrix), dtype=int))


def with_diagonal(rates, exits=0):
    """The off-diagonal `rates`, with the diagonal that makes each row sum to minus `exits`."""
    full = np.array(rates)
    np.fill_diagonal(full, 0)
    np.fill_diagonal(full, -(full.sum(axis=1) + exits))
    return full


def stationary(rates):
    """The stationary law of a chain with one closed class, in the precision of `rates`."""
    system = with_diagonal(rates)
    system[:, 0] = 0 * rates[0, 0] + 1  # a one of the same precision
    solver = solve if system.dtype == object else np.linalg.solve
    return solver(system.T, np.eye(len(system), dtype=int)[0])


def level_rates(chain, levels):
    """The rates among the first `levels` levels of a QBD, and the slice of states that each level takes."""
    boundary = chain.get("boundary") or [{"local": np.add(chain["local"], chain["down"])}]
    described = [*boundary, *[{}] * levels][:levels]
    ends = np.cumsum([0, *(len(level.get("local", chain["local"])) for level in described)])
    spans = [slice(ends[k], ends[k + 1]) for k in range(levels)]
    rates = np.zeros((ends[-1], ends[-1]))
    for k, level in enumerate(described):
        rates[spans[k], spans[k]] = level.get("local", chain["local"])
        if k + 1 < levels:
            rates[spans[k], spans[k + 1]] = level.get("up", chain["up"])
            rates[spans[k + 1], spans[k]] = level.get("down_from_above", chain["down"])
    return rates, spans


def brute_force(chain, levels):
    """Each level's probabilities when the chain is cut off after `levels` levels. Good to about 1e-13, absolutely."""
    rates, spans = level_rates(chain, levels)
    rates[spans[-1], spans[-1]] += chain["up"]
    law = stationary(rates)
    return [law[span] for span in spans]


class PreciseQBD:
    """An infinite QBD solved by logarithmic reduction (Latouche and Ramaswami, 1993) in mpmath."""

    def __init__(self, chain, digits=80):
        self._chain, self._digits = chain, digits
        down, local, up = (precise(chain[name], digits) for name in ("down", "local", "up"))
        local = with_diagonal(local, (down + up).sum(axis=1))
        identity = np.eye(len(up), dtype=int)
        times = inverse(-local)
        falls, climbs = times @ down, times @ up
        self.G, pending = falls, climbs
        while pending.max() > precise(10, digits) ** (-digits // 2):
            times = inverse(identity - falls @ climbs - climbs @ falls)
            falls, climbs = times @ (falls @ falls), times @ (climbs @ climbs)
            self.G, pending = self.G + pending @ falls, pending @ climbs
        self.U = local + up @ self.G
        self.R = up @ inverse(-self.U)
        self._sums = inverse(identity - self.R)

    @cached_property
    def _first(self):
        """The boundary levels, and the first level that repeats."""
        rates, spans = level_rates(self._chain, len(self._chain.get("boundary") or [None]) + 1)
        rates = precise(rates, self._digits)
        rates[spans[-1], spans[-1]] = self.U
        law = stationary(rates)
        law = law / (law[: spans[-1].start].sum() + (law[spans[-1]] @ self._sums).sum())
        return [law[span] for span in spans]

    def level(self, level):
        last = len(self._first) - 1
        return self._first[level] if level < last else self._first[last] @ np.linalg.matrix_power(self.R, level - last)

    def tail(self, level):
        """The probability of being above `level`."""
        last = max(len(self._first) - 1, level + 1)
        return sum(self.level(k).sum() for k in range(level + 1, last)) + (self.level(last) @ self._sums).sum()

    @property
    def phase_marginal(self):
        return sum(self._first[:-1]) + self._first[-1] @ self._sums

    @property
    def mean_level(self):
        last = len(self._first) - 1
        above = self._first[last] @ self.R @ self._sums @ self._sums
        return sum(self.tail(k) for k in range(last)) + above.sum()

    @property
    def second_moment(self):
        """The sum over k of (2k + 1) P(level > k)."""
        last = len(self._first) - 1
        tails = self._first[last] @ self.R @ self._sums @ self._sums
        above = (2 * last + 1) * tails.sum() + 2 * (tails @ self.R @ self._sums).sum()
        return sum((2 * k + 1) * self.tail(k) for k in range(last)) + above


def balanced(down, local, up):
    """The keywords of a continuous-time QBD with these rates."""
    down, local, up = (np.array(block, dtype=float) for block in (down, local, up))
    return {"down": down, "local": with_diagonal(local, (down + up).sum(axis=1)), "up": up}


def load_of(chain):
    down, local, up = (precise(chain[name]) for name in ("down", "local", "up"))
    law = stationary(down + local + up)
    return float((law @ up).sum() / (law @ down).sum())


def random_chain(seed, phases, orders=0, load=0.8, density=1.0):
    """A QBD at about the given load, whose rates span `orders` orders of magnitude."""
    rng = np.random.default_rng(seed)
    shape = (3, phases, phases)
    rates = rng.uniform(0.1, 1, shape) * 10 ** (orders * rng.uniform(-0.5, 0.5, shape))
    kept = rng.random(shape) < density
    kept[1] |= np.roll(np.eye(phases, dtype=bool), 1, axis=1)  # a cycle keeps the phases in one class
    kept[0, 0, 0] = kept[2, -1, -1] = True
    down, local, up = rates * kept
    for _ in range(200):
        # Scaling `up` changes the law of the phases too, so close in on the load.
        law = stationary(precise(down + local + up) if orders and phases < 10 else down + local + up).astype(float)
        factor = load * (law @ down).sum() / (law @ up).sum()
        if abs(factor - 1) < 0.1 * (1 - load):
            return balanced(down, local, up)
        up, down = up * factor**0.5, down / factor**0.5
    return random_chain(rng.integers(2**32), phases, orders, load, density)
