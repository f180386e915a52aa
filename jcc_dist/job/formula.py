"""Tasks: formulas of linear temporal logic on finite traces, parsed by precedence climbing.

From the tightest to the loosest: ! X F G, then U, then &, then |, then ->. U and -> group to
the right.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple, NoReturn

from jcc_dist.errors import InputError
from jcc_dist.messages import shown, suggestion

MOST_CHARACTERS, MOST_DEPTH = 10_000, 100
KEYWORDS = ("true", "false", "X", "F", "G", "U")
NAME = re.compile(r"\w+(?:-\w+)*")

_TOKEN = re.compile(rf"{NAME.pattern}|<?[-=]>|&&|\|\||<>|\[\]|\S")
_BINDING = {"->": 0, "|": 1, "&": 2, "U": 3}
_PREFIX = 4
_SHOWN = 35  # characters on each side of a fault
# How other tools and textbooks spell the operators.
_SPELLINGS = {
    "&": "&& and ∧",
    "|": "|| or ∨",  # noqa: RUF001
    "!": "~ not ¬",
    "->": "=> implies → ⇒",
    "F": "<> eventually f ◇",
    "G": "[] always g □",
    "X": "next x ○",
    "U": "until u",
    "true": "true",
    "false": "false",
}
_MEANT = {other: ours for ours, others in _SPELLINGS.items() for other in others.split()}


class Formula(NamedTuple):
    operator: str  # as it is written, or "region"
    operands: tuple["Formula", ...] = ()
    region: str = ""
    window: tuple[int, int] | None = None  # of F[a,b] and G[a,b]

    def regions(self) -> Iterator[str]:
        """The names in it, from left to right."""
        if self.operator == "region":
            yield self.region
        for operand in self.operands:
            yield from operand.regions()


def parse_task(text: str, regions: Collection[str]) -> Formula:
    """Raises an InputError that points at the first fault."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"problem.task has more than {MOST_CHARACTERS:,} characters. Shorten it.")
    return _Parser(text, regions).whole()


class _Parser:
    def __init__(self, text: str, regions: Collection[str]) -> None:
        self.text, self.regions, self.at = text, regions, 0
        self.tokens = [(found[0], found.start()) for found in _TOKEN.finditer(text)]
        self.tokens.append(("", len(text.rstrip())))

    @property
    def token(self) -> str:
        """The next one; empty at the end."""
        return self.tokens[self.at][0]

    def take(self, token: str) -> bool:
        found = self.token == token
        self.at += found
        return found

    def whole(self) -> Formula:
        formula = self.formula(0, 0)
        if self.token == ")":
            self.fail("this ) closes nothing. Remove it, or add a ( before.")
        if self.token:
            self.expected("&, |, -> or U")
        return formula

    def formula(self, loosest: int, depth: int) -> Formula:
        """As much as the operators that bind at least so tightly hold together."""
        if depth > MOST_DEPTH:
            self.fail(f"it is nested more than {MOST_DEPTH} deep, which is the limit.")
        left = self.operand(depth)
        while (binding := _BINDING.get(operator := self.token, -1)) >= loosest:
            operands, flat = [left], operator in "&|"
            while self.take(operator):
                operands.append(self.formula(binding + flat, depth + 1))
            left = Formula(operator, tuple(operands))
        return left

    def operand(self, depth: int) -> Formula:
        token, opened = self.token, self.at
        if self.take("("):
            inner = self.formula(0, depth + 1)
            if not self.token:
                self.fail("this ( is never closed. Add a ).", opened)
            if not self.take(")"):
                self.expected("&, |, ->, U or )")
            return inner
        if token in ("!", "X", "F", "G"):
            self.at += 1
            window = self.window() if token in "FG" and self.token == "[" else None
            return Formula(token, (self.formula(_PREFIX, depth + 1),), window=window)
        if self.take("true") or self.take("false"):
            return Formula(token)
        if token == "U" or not NAME.fullmatch(token):
            self.expected("a region's name, true, false, !, X, F, G or (")
        if token not in self.regions:
            self.fail(f"there is no region {shown(token)}. {self.mend_for_name()}")
        self.at += 1
        return Formula("region", region=token)

    def window(self) -> tuple[int, int]:
        opened, ends = self.at, []
        self.at += 1
        for closing in ",]":
            if not re.fullmatch("[0-9]{1,18}", self.token):
                self.expected("a whole number of steps, as in F[0,5],")
            ends.append(int(self.token))
            self.at += 1
            if not self.take(closing):
                self.expected(f'"{closing}", as in F[0,5],')
        first, last = ends
        if first > last:
            self.fail(f"steps {first} to {last} are reversed. Write [{last},{first}].", opened)
        return first, last

    def mend_for_name(self) -> str:
        if meant := _MEANT.get(self.token.lower()):
            return f"Write {meant} for it, or add it to [world.regions]."
        glued = re.fullmatch("([XFG]+)(.*)", self.token)
        if glued and (not glued[2] or glued[2] in self.regions):
            return f"Put a space after each operator: {' '.join([*glued[1], glued[2]]).strip()}."
        if not self.regions:
            return "Define it under [world.regions]."
        return suggestion(self.token, self.regions)

    def expected(self, wanted: str) -> NoReturn:
        found = shown(self.token) if self.token else "the end"
        mend = ""
        if (meant := _MEANT.get(self.token.lower(), self.token)) != self.token:
            mend = "" if self.token in self.regions else f" Write {meant} for it."
        elif self.token == "[":
            mend = " Only F and G take steps: for a U[0,5] b, write (a U b) & F[0,5] b."
        self.fail(f"expected {wanted} but found {found}.{mend}")

    def fail(self, reason: str, at: int | None = None) -> NoReturn:
        token, place = self.tokens[self.at if at is None else at]
        line = "".join(c if c.isprintable() else " " for c in self.text)
        before = "..." * (place > _SHOWN) + line[max(0, place - _SHOWN) : place]
        after = line[place : place + _SHOWN] + "..." * (len(line) > place + _SHOWN)
        marks = " " * len(before) + "^" * min(max(1, len(token)), _SHOWN)
        raise InputError(
            f"problem.task, at character {place + 1}: {reason}\n  {before}{after}\n  {marks}"
        )
