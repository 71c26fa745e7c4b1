"""Numbers and namelists as Fortran programs read them."""

import ast
import math
import operator
import re
from typing import Any

from pufe_mpi.errors import InputError

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MOST_REPEATS = 100_000
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_NAMELIST = re.compile(
    rf"^[ \t]*&(?!end\b)(\w+)((?:{_QUOTED}|[^/&'\"])*+)(/|&end\b)?", re.MULTILINE | re.IGNORECASE
)
_ITEM = re.compile(rf"([a-z]\w*)\s*(?:\(([\d\s,:]+)\))?\s*=|({_QUOTED}|[^\s,;]+)", re.IGNORECASE)


def real(word: str, what: str) -> float:
    """The value of 1.5d-3, or of arithmetic such as 1/3, 3^(-1/2) or sqrt(0.75)."""
    try:
        if NUMBER.fullmatch(word):
            value = float(word.lower().replace("d", "e"))
        else:
            python = re.sub(r"(?<=[\d.])d", "e", word.lower()).replace("^", "**")
            value = _evaluate(ast.parse(python, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} is {word[:80]!r}; give a number, with a point for its decimals")
    return value


def _evaluate(node: ast.expr) -> float:
    operators: Any = _OPERATORS
    match node:
        case ast.Constant(int() | float() as value):
            return float(value)
        case ast.UnaryOp(op, operand) if type(op) in operators:
            return operators[type(op)](_evaluate(operand))
        case ast.BinOp(left, op, right) if type(op) in operators:
            return operators[type(op)](_evaluate(left), _evaluate(right))
        case ast.Call(ast.Name("sqrt"), [argument]):
            return math.sqrt(_evaluate(argument))
    raise ValueError


def repeated(word: str) -> list[str]:
    """3*2.5 is three times 2.5."""
    match = re.fullmatch(r"([0-9]{1,9})\*(.+)", word)
    return [match[2]] * min(int(match[1]), _MOST_REPEATS) if match else [word]


def without_comments(text: str) -> str:
    return re.sub(rf"({_QUOTED})|[!#].*", r"\1", text)


def namelists(text: str) -> tuple[dict[str, dict[str, str]], str]:
    """Each namelist's values, and the text outside the namelists.

    Values are in lower case, under keys such as "nat" and "celldm(1)".
    """
    text = without_comments(text)
    found: dict[str, dict[str, str]] = {}
    for match in _NAMELIST.finditer(text):
        if not match[3]:
            raise InputError(
                f"the namelist &{match[1]} has no end; close its quotes, and end it with /"
            )
        if match[1].lower() in found:
            raise InputError(f"the namelist &{match[1]} is given twice; keep one")
        found[match[1].lower()] = _values(match[1], match[2])
    return found, _NAMELIST.sub("", text)


def _values(namelist: str, body: str) -> dict[str, str]:
    items: list[tuple[str, str, list[str]]] = []
    for name, index, word in _ITEM.findall(body.lower()):
        if name:
            items.append((name, "".join(index.split()), []))
        elif items:
            items[-1][2].extend([word[1:-1].strip()] if word[0] in "'\"" else repeated(word))
        else:
            raise InputError(f"&{namelist} starts with {word[:80]!r}; write name = value")
    values: dict[str, str] = {}
    for name, index, words in items:
        if index or len(words) > 1:  # the entries of an array run on from the first that is named
            first, comma, others = (index or "1").partition(",")
            start = int(first.partition(":")[0] or 1)
            values |= {
                f"{name}({place}{comma}{others})": word for place, word in enumerate(words, start)
            }
        elif words:
            values[name] = words[0]
    return values
