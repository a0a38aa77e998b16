"""A formula's terms, as formulaic parses them, and their coding as columns of numbers.

A formula is a sum of terms, and a term is a product of factors. A factor is a column's name or a
Python expression. ``expressions.py`` gives the values of the factors.
"""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term
from formulaic.utils.code import sanitize_variable_names

from .._checks import check_name
from .._core import Array
from .expressions import COLUMN, Variable

# A term lists its factors by their labels: a column's name, or the text of an expression.
Factors = tuple[Any, ...]


@dataclass(frozen=True)
class Formula:
    """The terms of a formula, without its intercept."""

    terms: list[Factors]  # main effects first, then interactions
    expressions: dict[str, ast.expr]  # for each factor that is not a column
    text: str | None  # None for a plain list of columns

    @classmethod
    def parse(cls, predictors: Any, columns: Collection[Any]) -> "Formula":
        """Read a formula, or a list of formulas and names of ``columns``. Nothing is evaluated."""
        parts = list(predictors) if isinstance(predictors, list | tuple) else [predictors]
        if not parts:
            raise ValueError("There are no predictors. Name at least one.")
        terms: list[Factors] = []
        expressions = {}
        for part in parts:
            if part in columns:
                terms.append((part,))
                continue
            if not isinstance(part, str) or re.fullmatch(r"[\w. ]*", part):
                check_name(part.strip() if isinstance(part, str) else part, columns, COLUMN)
            for term in parse_terms(part):
                terms.append(tuple(factor.expr for factor in term.factors))
                for factor in term.factors:
                    if factor.eval_method is Factor.EvalMethod.LOOKUP:
                        check_name(factor.expr, columns, COLUMN)
                    elif factor.expr not in columns:
                        expressions[factor.expr] = parse_expression(factor.expr)
        distinct: dict[frozenset[Any], Factors] = {}
        for factors in sorted(terms, key=len):
            distinct.setdefault(frozenset(factors), factors)
        is_list = all(part in columns for part in parts)
        text = None if is_list else " + ".join(map(str, parts))
        return cls(list(distinct.values()), expressions, text)

    @property
    def factors(self) -> list[Any]:
        """The label of each factor, once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def term_names(self) -> list[Any]:
        """The name of each term, as in ``load:group``."""
        return [term[0] if len(term) == 1 else ":".join(map(str, term)) for term in self.terms]


def parse_terms(text: str) -> list[Term]:
    """Return the terms that formulaic finds in a formula, without the intercept."""
    try:
        # formulaic evaluates parts of a left-hand side as it parses, so that is refused first.
        for position, token in enumerate(tokenize(text)):
            operator = token.token if token.kind is token.Kind.OPERATOR else ""
            if "|" in operator or "~" in (operator[1:] if position == 0 else operator):
                raise ValueError(
                    f"The formula {text!r} must hold only the predictors, as in 'a * b + c'. The "
                    "outcome is `measure`; subjects are always random, and `items` makes stimuli "
                    "so."
                )
        terms = list(formulaic.Formula(text))
    except FormulaicError as error:
        raise ValueError(f"The formula {text!r} cannot be read: {error}") from None
    except SyntaxError:
        raise ValueError(
            f"The formula {text!r} cannot be read, since a term is not valid Python. Put a name "
            "with spaces in backticks, and write one that Python reserves as in Q('class')."
        ) from None
    effects = [term for term in terms if term.degree > 0]
    if len(effects) == len(terms):
        raise ValueError(
            f"Effects are differences, so {text!r} needs its intercept. Remove the 0 or -1."
        )
    if not effects:
        raise ValueError(f"There are no predictors in {text!r}. Name at least one.")
    return effects


def parse_expression(text: str) -> ast.expr:
    """Return the syntax tree of a factor, in which a name in backticks is one name."""
    quoted: dict[str, str] = {}
    code = sanitize_variable_names(text, {}, quoted, template="_quoted_{}")
    tree = ast.parse(code, mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
        if isinstance(node, ast.BitXor):
            raise ValueError(
                f"The term {text!r} is evaluated as Python, where ^ is not a power. Write ** for "
                "a power, or != for an exclusive or."
            )
    return tree


@dataclass(frozen=True)
class Coded:
    """A formula's columns of numbers, without the constant."""

    matrix: Array  # (n_rows, n_columns)
    names: list[Any]  # of the columns, as in ``condition[b]:rt``
    terms: Array  # (n_columns,), the index of each column's term


def encode(formula: Formula, variables: Mapping[Any, Variable], n_rows: int) -> Coded:
    """Code the factors' values, none of which is missing. Categories count from their first."""
    # formulaic sees each factor under a key that no user's text holds, so that any name will do.
    keys = {label: f"\0{index}\0" for index, label in enumerate(formula.factors)}
    labels = {key: label for label, key in keys.items()}
    intercept = Term([Factor("1", eval_method="literal")])
    terms = [Term(Factor(keys[x], eval_method="lookup") for x in term) for term in formula.terms]
    try:
        coded = formulaic.model_matrix(
            formulaic.Formula([intercept, *terms], _ordering="none"),
            pd.DataFrame(index=range(n_rows)),
            context={key: variables[label].for_formulaic() for key, label in labels.items()},
            na_action="ignore",
        )
    except (FormulaicError, ValueError, TypeError) as error:
        raise ValueError(f"The formula {formula.text!r} cannot be evaluated: {error}") from None

    def restore(name: str) -> Any:
        if name in labels:
            return labels[name]
        name = name.replace("\0[T.", "\0[")
        return re.sub("\0\\d+\0", lambda match: str(labels[match[0]]), name)

    widths = [len(coded.model_spec.term_indices[term]) for term in terms]
    return Coded(
        matrix=np.asarray(coded, float)[:, 1:],
        names=[restore(name) for name in coded.model_spec.column_names[1:]],
        terms=np.repeat(np.arange(len(terms)), widths),
    )
