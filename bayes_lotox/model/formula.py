"""Checking a formula before formulaic evaluates it: it may reach only columns and listed transforms."""

import ast
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor
from formulaic.utils.code import sanitize_variable_names

from bayes_lotox.errors import LotoxError, suggestion

ELEMENTWISE = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
}
_WITH_SETTINGS = ("C", "Treatment", "center", "scale", "poly", "bs", "cr")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")
_KEYWORDS = (
    "df", "degree", "knots", "lower_bound", "upper_bound", "extrapolation", "constraints", "levels", "base",
    "reference", "center", "scale", "raw",
)  # fmt: skip
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
MAX_TERMS = 200
_MAX_LENGTH = 2000
_MAX_DEGREE = 20


@dataclass
class Uses:
    """The columns that a formula reads."""

    columns: dict[str, None] = field(default_factory=dict)  # in order of appearance
    numeric: set[str] = field(default_factory=set)  # those that are computed with
    factors: set[str] = field(default_factory=set)  # those inside C()


class _Refused(Exception):
    pass


@functools.lru_cache(maxsize=256)
def parse(text: str) -> tuple[SimpleFormula, Uses]:
    """The formula with its terms in the order written, and what it reads. Nothing is evaluated."""
    uses = Uses()
    try:
        if len(text) > _MAX_LENGTH:
            raise _Refused(f"it is longer than {_MAX_LENGTH} characters")
        parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
        _count_terms(parser.get_ast(text))
        formula = SimpleFormula(parser.get_terms(text).root, _ordering="none")
        for factor in (factor for term in formula for factor in term.factors):
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                uses.columns[factor.expr] = None
            elif factor.eval_method is Factor.EvalMethod.PYTHON:
                aliases: dict[str, str] = {}
                tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval")
                _Checker(uses, aliases).value(tree.body, numeric=False)
        if not len(formula) or str(formula[0]) != "1":
            raise _Refused("the priors need the intercept, so take out the `0 +` or `- 1`")
    except Exception as error:  # the parser signals bad text with many kinds of exception
        reason = (str(error).splitlines() or ["it cannot be parsed"])[0].rstrip(".?")
        raise LotoxError(
            f"The formula {text[:200]!r} cannot be used: {reason}. Write it like `I(age - 50) + sex * "
            "log(dose)`, "
            "with backticks around odd column names."
        ) from None
    return formula, uses


def _count_terms(node: Any) -> int:
    """An upper bound, found before the expansion that could take for ever."""
    if not isinstance(node, ASTNode):
        return 1
    symbol, counts = node.operator.symbol, [_count_terms(argument) for argument in node.args]
    if symbol in ("~", "."):
        raise _Refused(f"`{symbol}` has no meaning here")
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        if power not in ("1", "2", "3"):
            raise _Refused("interactions go up to the power 3; the square of a column is I(x**2)")
        count = counts[0] ** int(power)
    elif symbol in ("+", "-"):
        count = sum(counts)
    else:
        count = counts[0] * counts[1] + (0 if symbol == ":" else sum(counts))
    if count > 10 * MAX_TERMS:
        raise _Refused("it has too many terms")
    return count


@dataclass
class _Checker:
    uses: Uses
    aliases: dict[str, str]

    def value(self, node: ast.expr, *, numeric: bool) -> bool:
        """Check an expression, and say whether it reads a column."""
        match node:
            case ast.Name(id=name):
                column = self.aliases.get(name, name)
                self.uses.columns[column] = None
                if numeric:
                    self.uses.numeric.add(column)
                return True
            case ast.Constant(value=int() | float()):
                return False
            case ast.Constant(value=str()) if not numeric:
                return False
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert()):
                return self.value(node.operand, numeric=True)
            case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
                reads = [self.value(side, numeric=True) for side in (node.left, node.right)]
                if isinstance(node.op, ast.Pow) and not any(reads):
                    raise _Refused(f"write {ast.unparse(node)} as a number")
                return any(reads)
            case ast.Compare(ops=[comparison]) if isinstance(comparison, _COMPARISONS):
                sides = (node.left, *node.comparators)
                text = any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
                return sum(self.value(side, numeric=not text) for side in sides) > 0
            case ast.Call(args=[first, *others]):
                return self._call(node, first, others, numeric)
        raise _Refused(f"`{ast.unparse(node)}` is not allowed")

    def _call(self, node: ast.Call, first: ast.expr, others: list[ast.expr], numeric: bool) -> bool:
        name = ast.unparse(node.func)
        if name == "I" or name.removeprefix("np.") in ELEMENTWISE:
            if node.keywords or len(others) != name.endswith(
                "imum"
            ):  # further arguments write to their input
                raise _Refused(f"{name}() has the wrong arguments")
            return sum(self.value(argument, numeric=numeric or name != "I") for argument in node.args) > 0
        if name not in _WITH_SETTINGS:
            raise _Refused(
                f"{name} is no listed transform. {suggestion(name, ['I', *ELEMENTWISE, *_WITH_SETTINGS])}"
            )
        if name == "C":
            if numeric or not isinstance(first, ast.Name | ast.Compare):
                raise _Refused("C() takes a column or a comparison, and cannot be computed with")
            if isinstance(first, ast.Name):
                self.uses.factors.add(self.aliases.get(first.id, first.id))
        elif name in ("poly", "bs", "cr") and numeric:
            raise _Refused(f"{name}() cannot stand inside another expression")
        self._settings(others, node.keywords, sizes=name in ("poly", "bs", "cr"))
        return self.value(first, numeric=name != "C")

    def _settings(self, arguments: list[ast.expr], keywords: list[ast.keyword], *, sizes: bool) -> None:
        for key, node in [(None, node) for node in arguments] + [(str(k.arg), k.value) for k in keywords]:
            if key is not None and key not in _KEYWORDS:
                raise _Refused(f"{key}= is no listed setting. {suggestion(key, _KEYWORDS)}")
            contrast = node.func if isinstance(node, ast.Call) else node
            if ast.unparse(contrast) in ("Treatment", *(f"contr.{name}" for name in _CONTRASTS)):
                if isinstance(node, ast.Call):
                    self._settings(node.args, node.keywords, sizes=False)
                continue
            try:
                setting = ast.literal_eval(node)
            except ValueError:
                raise _Refused(
                    f"the setting `{ast.unparse(node)}` must be a plain number, text or list"
                ) from None
            if (
                sizes
                and key in (None, "df", "degree")
                and isinstance(setting, int | float)
                and setting > _MAX_DEGREE
            ):
                raise _Refused(f"degrees go up to {_MAX_DEGREE}")
