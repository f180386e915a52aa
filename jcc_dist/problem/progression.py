"""A formula's automaton, by progression: after each reading, rewrite what is left to do.

What is left is a disjunction of conjunctions of temporal formulas, to be read on the rest of the
trace. If nothing follows, F and U are false, and their duals G and R are true. A state's
transitions are a decision diagram over the regions, so their 2ⁿ combinations are never listed.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.formula import Formula
from jcc_dist.numeric import Array

MOST_STATES = 2000
MOST_WORK = 1_500_000  # comparisons: a second or two
_DUAL = {"&": "|", "|": "&", "F": "G", "G": "F", "U": "R", "true": "false", "false": "true"}

T = TypeVar("T")
Clause = frozenset[int]  # terms that must all hold
Rest = frozenset[Clause]  # clauses, of which one must hold


class _Term(NamedTuple):
    """A formula in negation normal form. Its operands are the numbers of other terms."""

    operator: str
    operands: tuple[int, ...] = ()  # for "region" and "!", the region's number
    first: int = 0
    last: float = math.inf


class _Node(NamedTuple):
    """A decision on one region or, below all regions, a leaf."""

    region: int
    outside: int = 0
    inside: int = 0
    rest: Rest = frozenset()


class _Numbered(list[T]):
    """Each distinct item once, so that comparing two is comparing their numbers."""

    def __init__(self) -> None:
        self._numbers: dict[T, int] = {}

    def number(self, item: T) -> int:
        if item not in self._numbers:
            self._numbers[item] = len(self)
            self.append(item)
        return self._numbers[item]


class Progressed(NamedTuple):
    """An automaton that is not yet minimal. It begins in state 0."""

    table: Array  # (states, letters) the next state
    accepting: Array  # (states,) whether a trace that ends there meets the task
    successors: list[set[int]]  # under every combination of regions, be it a letter or not


def progress(formula: Formula, regions: Sequence[str], letters: Array, horizon: int) -> Progressed:
    """A letter has bit i set inside region i."""
    rules = _Rules(regions, horizon)
    whole = rules.terms.number(_Term("F", (rules.normal(formula, False),), 0, 0))
    states = _Numbered[int]()  # leaves
    states.number(rules.owing(whole))
    roots, successors = [], []
    for leaf in states:
        roots.append(rules.after(rules.nodes[leaf].rest))
        successors.append({states.number(following) for following in rules.leaves(roots[-1])})
        if len(states) > MOST_STATES:
            raise _too_large()

    region, outside, inside = np.array([node[:3] for node in rules.nodes], np.int32).T
    at = np.repeat(np.array(roots, np.int32)[:, None], len(letters), axis=1)
    for i in range(len(regions)):
        branches = np.where(region == i, [outside, inside], np.arange(len(region), dtype=np.int32))
        at = branches[letters >> i & 1, at]
    state_of = np.zeros(len(region), np.int32)
    state_of[states] = np.arange(len(states))
    accepting = [rules.holds_at_end(rules.nodes[leaf].rest) for leaf in states]
    return Progressed(state_of[at], np.array(accepting), successors)


def _too_large() -> InputError:
    return InputError(
        f"problem.task is too large: its automaton may have {MOST_STATES:,} states before it is "
        "minimised. Each F that may be met in any order doubles them, and a window multiplies "
        "them by its length. Fix an order, as in F (a & F b), or shorten the windows."
    )


class _Rules:
    """The rewriting rules. Diagrams are the numbers of their top nodes."""

    def __init__(self, regions: Sequence[str], horizon: int) -> None:
        self.regions, self.horizon, self.work = regions, horizon, 0
        self.terms, self.nodes = _Numbered[_Term](), _Numbered[_Node]()
        self.false, self.true = self.leaf([]), self.leaf([frozenset()])
        self.expand, self.join = cache(self._expand), cache(self._join)
        self.implies, self.leaves = cache(self._implies), cache(self._leaves)

    def normal(self, formula: Formula, negated: bool) -> int:
        """With negations pushed down to the regions, and X as F[1,1]."""
        operator, window = formula.operator, formula.window or (0, math.inf)
        if operator == "region":
            region = self.regions.index(formula.region)
            return self.terms.number(_Term("!" if negated else "region", (region,)))
        if operator == "!":
            return self.normal(formula.operands[0], not negated)
        if operator == "->":
            premise, conclusion = formula.operands
            return self.normal(Formula("|", (Formula("!", (premise,)), conclusion)), negated)
        if operator == "X":
            operator, window = "F", (1, 1)
        operands = tuple(self.normal(operand, negated) for operand in formula.operands)
        first, last = min(window[0], self.horizon + 1), window[1]
        if formula.window and last > self.horizon:  # no episode lives to see it close
            last = math.inf
        return self.terms.number(
            _Term(_DUAL[operator] if negated else operator, operands, first, last)
        )

    def after(self, rest: Rest) -> int:
        """What is left of `rest` after one more reading."""
        return self.fold("|", (self.fold("&", map(self.expand, clause)) for clause in rest))

    def holds_at_end(self, rest: Rest) -> bool:
        return any(all(self.terms[t].operator in "GR" for t in clause) for clause in rest)

    def owing(self, term: int) -> int:
        return self.leaf([frozenset([term])])

    def leaf(self, clauses: Iterable[Clause]) -> int:
        return self.nodes.number(_Node(len(self.regions), rest=frozenset(clauses)))

    def fold(self, operator: str, diagrams: Iterable[int]) -> int:
        neutral = self.true if operator == "&" else self.false
        return reduce(lambda a, b: self.join(operator, a, b), diagrams, neutral)

    def _expand(self, number: int) -> int:
        """A term as what must hold now and what is left for later."""
        operator, operands, first, last = term = self.terms[number]
        if operator in ("true", "false"):
            return self.true if operator == "true" else self.false
        if operator in ("region", "!"):
            branches = (self.true, self.false) if operator == "!" else (self.false, self.true)
            return self.nodes.number(_Node(operands[0], *branches))
        if operator in "&|":
            return self.fold(operator, map(self.expand, operands))
        outer = "|" if operator in "FU" else "&"
        if operator in "UR":
            left, right = map(self.expand, operands)
            return self.join(outer, right, self.join(_DUAL[outer], left, self.owing(number)))
        parts = [] if first else [self.expand(operands[0])]
        if last:
            later = term._replace(first=max(first - 1, 0), last=last - 1)
            parts.append(self.owing(self.terms.number(later)))
        return self.fold(outer, parts)

    def _join(self, operator: str, a: int, b: int) -> int:
        self.spend(10)
        neutral, absorbing = (self.true, self.false) if operator == "&" else (self.false, self.true)
        if absorbing in (a, b):
            return absorbing
        if a == b or neutral in (a, b):
            return b if a == neutral else a
        nodes = self.nodes[a], self.nodes[b]
        region = min(node.region for node in nodes)
        if region == len(self.regions):
            return self.joined_leaf(operator, nodes[0].rest, nodes[1].rest)
        left, right = (
            (node.outside, node.inside) if node.region == region else (number, number)
            for node, number in zip(nodes, (a, b), strict=True)
        )
        outside, inside = (self.join(operator, *pair) for pair in zip(left, right, strict=True))
        return inside if inside == outside else self.nodes.number(_Node(region, outside, inside))

    def joined_leaf(self, operator: str, a: Rest, b: Rest) -> int:
        """Dropping what is implied keeps G (a -> F[0,n] b) at n states, where there would be 2ⁿ."""
        clauses = a | b
        if operator == "&":
            clauses = frozenset(self.conjunction(p, q) for p in a for q in b)
        kept: list[Clause] = []
        for clause in sorted(clauses, key=sorted):
            if not any(self.entails(clause, other) for other in kept):
                kept = [other for other in kept if not self.entails(other, clause)] + [clause]
        return self.leaf(kept)

    def conjunction(self, a: Clause, b: Clause) -> Clause:
        self.spend(1 + len(a) * len(b) // 4)
        kept = [p for p in a if not any(self.implies(q, p) for q in b)]
        return frozenset(kept + [q for q in b if not any(self.implies(p, q) for p in kept)])

    def entails(self, a: Clause, b: Clause) -> bool:
        self.spend(3 + len(a))
        return all(any(self.implies(p, q) for p in a) for q in b - a)

    def _implies(self, a: int, b: int) -> bool:
        """As far as their form shows: a wrong False costs states, which minimising merges."""
        self.spend(5)
        p, q = self.terms[a], self.terms[b]
        if a == b:
            return True
        if p.operator == "&":
            return any(self.implies(part, b) for part in p.operands)
        if q.operator == "|":
            return any(self.implies(a, part) for part in q.operands)
        if p.operator != q.operator or p.operator not in "FG":
            return False
        narrow, wide = (p, q) if p.operator == "F" else (q, p)
        if wide.first > narrow.first or narrow.last > wide.last:
            return False
        if self.implies(p.operands[0], q.operands[0]):
            return True
        # F (a & F b) implies F b, and G b implies G (a | G b).
        inner = (p.operands[0], b) if p.operator == "F" else (a, q.operands[0])
        return wide.last == math.inf and self.implies(*inner)

    def _leaves(self, diagram: int) -> frozenset[int]:
        node = self.nodes[diagram]
        if node.region == len(self.regions):
            return frozenset([diagram])
        found = self.leaves(node.outside) | self.leaves(node.inside)
        self.spend(len(found) // 8)
        return found

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > MOST_WORK:
            raise _too_large()
