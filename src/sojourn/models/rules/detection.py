"""Finding the structure of a rule model: explore some levels, analyse the phases at the top, and go on if needed."""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.chains.repeating import MAX_LOAD, unstable
from sojourn.errors import ModelError
from sojourn.linalg import geometric
from sojourn.linalg.compiling import Indices
from sojourn.models.rules.evaluation import State, evaluate
from sojourn.models.rules.eventual import Analysis
from sojourn.models.rules.exploration import Exploration, check_states
from sojourn.models.rules.ratios import LEVEL
from sojourn.models.rules.space import Space, finite_space, repeating_space
from sojourn.models.rules.specification import Specification, Transition
from sojourn.validation.arrays import check_phases

_MARGIN = 24  # levels at the top of an exploration, where states that are entered from above may be missing
_CHEAP = 1_000_000  # states that may be explored on a guess
_LONG_ANALYSIS = 20_000  # phases x remainders of one transition, past which a hopeless period is refused early
_FARTHEST_PROBE = 10**9


@dataclass(frozen=True)
class Structure:
    """What was found in a rule model.

    `kind` is "finite", "QBD", "G/M/1-type", "M/G/1-type", "bounded jumps", "periodic" or "level-dependent". The
    variable `level` plays the level. From its value `settled_from` up no guard changes, and the phases repeat every
    `period` levels. `phases` is the most that such a level has.
    """

    kind: str
    level: str
    phases: int
    settled_from: int | None = None
    period: int = 1

    def __str__(self) -> str:
        phases = f"{self.phases:,} phase{'s' * (self.phases != 1)}"
        if self.kind in ("finite", "level-dependent"):
            return f"{self.kind} in {self.level}, with {'up to ' * (self.phases > 1)}{phases} a level"
        every = f" every {self.period} levels" if self.period > 1 else ""
        return f"{self.kind} in {self.level}, with {phases}, repeating{every} from {self.level} = {self.settled_from:,}"


@dataclass(frozen=True)
class Detected:
    structure: Structure
    found: Exploration
    space: Space | None  # for a level-dependent model, its rates frozen; None if its jumps have no bound


class _Outlook:
    """How the transitions behave at high levels, in the given phases."""

    def __init__(self, found: Exploration, phases: Indices) -> None:
        self.analysis = Analysis(found.axis.name, found.axis.least)
        self._axis, self.constant, self.bounded = found.axis, True, True
        state = found.state(phases, np.zeros_like(phases))
        fewest = int(found.pattern[-3 * _MARGIN : -_MARGIN].sum(axis=1).min(initial=len(phases)))

        def examine_all() -> int:
            period = 1
            for transition in found.rules.transitions:
                parts = [transition.flow, *(update.root for _, update in transition.updates)]
                names = sorted({name for part in parts for name in part.variables})
                remainders = range(self.analysis.period if any(part.divides for part in parts) else 1)
                cases = set(zip(*(state[name].tolist() for name in names), strict=True)) if names else {()}
                for values in cases:
                    phase = dict(zip(names, values, strict=True))
                    moves = [self._examine(transition, phase, remainder) for remainder in remainders]
                    period = math.lcm(period, _shortest_period(moves))
                    if len(cases) * len(moves) > _LONG_ANALYSIS:
                        check_phases(fewest * period, "the model (phases x its period)")
            return period

        # It may be shorter than that of the expressions: n // 100 > 3 ends up the same at every level.
        self.period = self.analysis.until_periodic(examine_all)

    def _examine(self, transition: Transition, phase: State, remainder: int) -> list[float | None]:
        """The eventual rate, then the jump or the new value of each variable set. None stands for one that varies."""
        analysis = self.analysis
        forms = [analysis.form(transition.flow, phase, remainder)]
        if analysis.sign(forms[0]) != 0:  # this also finds where a rate turns negative
            for variable, update in transition.updates:
                value = analysis.form(update.root, phase, remainder)
                analysis.leaves(value, variable.least, variable.most)
                forms.append(analysis.combined("-", value, LEVEL) if variable is self._axis else value)
        move = [form if isinstance(form, float) else None for form in forms]
        self.constant &= move[0] is not None
        self.bounded &= None not in move[1:]
        if analysis.undecided:
            raise ModelError(
                f"transition {transition.name!r} has a condition that cannot be shown to settle as {analysis.level} "
                f"grows. Compare {analysis.level} with a number, or give it a max."
            )
        return move


def _shortest_period(cycle: list[list[float | None]]) -> int:
    return next(k for k in range(1, len(cycle) + 1) if len(cycle) % k == 0 and cycle[k:] == cycle[:-k])


def detect(rules: Specification) -> Detected:
    axis = max(rules.variables, key=lambda variable: variable.span)
    start, margin, known = axis.initial - axis.least, _MARGIN, None
    levels = int(axis.span) if axis.span <= 4096 else start + 4 * margin
    while True:
        levels = int(min(levels, axis.span))
        check_states(1 if known is None else len(known), levels, len(rules.transitions))
        found = Exploration(rules, axis, levels, known)
        if found.complete:
            space = finite_space(found)
            return Detected(Structure("finite", space.axis.name, int(space.layout.sizes.max())), found, space)
        known = found.known
        outlook = (
            _Outlook(found, found.order[found.pattern[-3 * margin :].any(axis=0)]) if axis.most == math.inf else None
        )
        if outlook is None:
            levels = _next_finite_try(found)
        elif outlook.analysis.settled_from - axis.least > levels - 3 * margin:
            levels = max(_next_threshold(found, outlook.analysis, levels - 3 * margin) + 3 * margin, levels + margin)
        elif not outlook.bounded:
            structure = Structure("level-dependent", axis.name, len(known), outlook.analysis.settled_from)
            return Detected(structure, found, None)
        elif detected := _repeating(found, outlook, margin):
            return detected
        else:
            levels, margin = levels + 4 * margin, 2 * margin


def _next_finite_try(found: Exploration) -> int:
    """More levels for a bounded variable: all of them if that is cheap, or if nothing on the way can stop the climb."""
    axis, analysis = found.axis, _quiet_analysis(found)
    ahead = (
        [level - axis.least for level in analysis.thresholds if level - axis.least > found.levels] if analysis else []
    )
    if axis.span * len(found.order) <= _CHEAP:
        return int(axis.span)
    return max(min(ahead) + 1, 2 * found.levels) if ahead and found.levels >= 4096 else 8 * found.levels


def _quiet_analysis(found: Exploration) -> Analysis | None:
    try:
        return _Outlook(found, found.order).analysis
    except ModelError:  # a finite model need not settle
        return None


def _next_threshold(found: Exploration, analysis: Analysis, covered: int) -> int:
    """The last threshold if that is cheap. Otherwise the next, since the states may end there."""
    ahead = sorted(level - found.axis.least for level in analysis.thresholds if level - found.axis.least > covered)
    if ahead[-1] * len(found.order) <= _CHEAP:
        return ahead[-1]
    return min(ahead[0], 8 * found.levels) if found.levels < 4096 else _last_nearby(ahead)


def _last_nearby(ahead: list[int]) -> int:
    return max(level for level in ahead if level <= 1.25 * ahead[0])


def _repeating(found: Exploration, outlook: _Outlook, margin: int) -> Detected | None:
    """The structure, if the reachable phases repeat over enough levels. Their repetition is then closed under moves."""
    axis, pattern, analysis = found.axis, found.pattern[:-margin], outlook.analysis
    longest = max(int(np.abs(found.jumps).max()), 1)
    window = pattern[-2 * margin :]
    check_phases(
        int(window.sum(axis=1).min()) * max(longest, outlook.period), "the model (phases x its longest jump or period)"
    )
    periods = range(outlook.period, margin // 2, outlook.period)
    period = next((period for period in periods if np.array_equal(window[:-period], window[period:])), None)
    if period is None or not window.any():
        return None
    irregular = np.flatnonzero((pattern[:-period] != pattern[period:]).any(axis=1))
    base = max(int(irregular.max(initial=-1)) + 1, analysis.settled_from - axis.least)
    stride = period * -(-longest // period)
    if base + 3 * stride > len(pattern):
        return None
    jumps = found.jumps[found.states[1][found.moves.source] >= base]
    skips = (jumps.min(initial=0) < -1, jumps.max(initial=0) > 1)
    kind = {(False, False): "QBD", (True, False): "G/M/1-type", (False, True): "M/G/1-type"}.get(skips, "bounded jumps")
    kind = "level-dependent" if not outlook.constant else "periodic" if period > 1 else kind
    structure = Structure(kind, axis.name, int(window.sum(axis=1).max()), base + axis.least, period)
    return Detected(structure, found, repeating_space(found, base, stride, period))


def least_cut(detected: Detected) -> int:
    """For a level-dependent model, a level above every threshold and every stretch of upward drift."""
    found, space, axis = detected.found, detected.space, detected.found.axis
    least = max(detected.structure.settled_from or 0, axis.initial) - axis.least
    if space is None:
        return least
    stride, moves, size = space.layout.stride, found.moves, int(space.layout.strips.size[-1])
    first = len(space.listed[axis.name])
    kept = (moves.source >= first) & (moves.source < first + size)
    source, transition = moves.source[kept] - first, moves.transition[kept]
    kind, phase = np.divmod(moves.target[kept] - first + size, size)
    groups, load = 1, 0.0
    while groups * stride < _FARTHEST_PROBE:
        state = space.group(groups)
        rates = np.array([np.broadcast_to(evaluate(rule.flow, state), size) for rule in found.rules.transitions])
        if not (
            (rates >= 0) & (rates < 1e300)
        ).all():  # a formula that overflows far up; needed levels are checked anew
            return least
        blocks = np.zeros((3, size, size))
        np.add.at(blocks, (kind, source, phase), rates[transition, source])
        load = geometric.load(blocks)
        groups += 1 + groups // (4 if size <= 128 else 1)
        least = len(space.layout.sizes) + groups * stride if load >= MAX_LOAD else least
    if load >= MAX_LOAD:
        raise unstable(load)
    return max(least, 4 * stride)
