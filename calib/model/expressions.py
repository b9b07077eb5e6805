"""Arguments of chains: sums of products of numbers and names. They are parsed, never executed."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

Values = Mapping[str, Any]  # name -> a float, or an array with one value for each row

NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\S")
_MAX_TOKENS, _MAX_TERMS = 200, 100


class ParseError(ValueError):
    """Text that is no chain or argument; `near` is the piece at fault."""

    def __init__(self, cause: str, near: str) -> None:
        super().__init__(cause)
        self.near = near


class Term(NamedTuple):
    """A number times the product of some names."""

    factor: float
    names: tuple[str, ...]


@dataclass(frozen=True)
class Expression:
    """A sum of terms."""

    terms: tuple[Term, ...]

    def value(self, values: Values) -> Any:
        """A float, or an array if any of its names has one."""
        total = 0.0
        for factor, names in self.terms:
            for name in names:
                factor = factor * values[name]
            total = total + factor
        return total

    @cached_property
    def derivatives(self) -> dict[str, "Expression"]:
        """The derivative by each name that occurs."""
        terms: dict[str, list[Term]] = {}
        for factor, names in self.terms:
            for index, name in enumerate(names):
                terms.setdefault(name, []).append(Term(factor, names[:index] + names[index + 1 :]))
        return {name: Expression(tuple(parts)) for name, parts in terms.items()}


def parse_expression(text: str) -> Expression:
    """Parse numbers and names joined by + - *, with brackets and division by a number."""
    parser = _Parser(text)
    terms = parser.sum()
    if parser.tokens:
        raise parser.unexpected(parser.tokens[-1])
    if not all(abs(term.factor) < 1e15 for term in terms):
        raise ParseError(f"a number in '{parser.text}' is too large", parser.text)
    return Expression(tuple(terms))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text.strip()[:80]
        self.tokens = _TOKEN.findall(text)[::-1]
        if len(self.tokens) > _MAX_TOKENS:
            raise ParseError(f"an argument has more than {_MAX_TOKENS} parts", self.text)

    def unexpected(self, token: str) -> ParseError:
        return ParseError(f"'{token}' is out of place in '{self.text}'", self.text)

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in choices else None

    def sum(self) -> list[Term]:
        terms = self.product()
        while self.tokens and self.tokens[-1] in "+-":
            terms += self.product()  # the sign is read as part of the first factor
        return terms

    def product(self) -> list[Term]:
        terms = self.factor()
        while operator := self.take("*", "/"):
            others = self.factor() if operator == "*" else self.reciprocal()
            if len(terms) * len(others) > _MAX_TERMS:
                raise ParseError(f"'{self.text}' has more than {_MAX_TERMS} terms", self.text)
            terms = [Term(a.factor * b.factor, a.names + b.names) for a in terms for b in others]
        return terms

    def reciprocal(self) -> list[Term]:
        terms = self.factor()
        divisor = sum(term.factor for term in terms)
        if any(term.names for term in terms) or divisor == 0 or not math.isfinite(divisor):
            raise ParseError(f"'{self.text}' may divide only by a number other than zero", self.text)
        return [Term(1 / divisor, ())]

    def factor(self) -> list[Term]:
        if sign := self.take("+", "-"):
            return [Term(-f if sign == "-" else f, names) for f, names in self.factor()]
        if self.take("("):
            terms = self.sum()
            if not self.take(")"):
                raise ParseError(f"a bracket is not closed in '{self.text}'", self.text)
            return terms
        if not self.tokens:
            raise ParseError(f"a number or a name is missing at the end of '{self.text}'", self.text)
        token = self.tokens.pop()
        if re.fullmatch(_NUMBER, token):
            return [Term(float(token), ())]
        if re.fullmatch(NAME, token):
            return [Term(1.0, (token,))]
        raise self.unexpected(token)
