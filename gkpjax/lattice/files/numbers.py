"""Numbers as people write them: 1/2, sqrt(2), 2^0.25, cos(pi/6). Nothing is executed."""

import ast
import math
import operator
import re
from collections.abc import Callable

_LONGEST = 200
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_ARITHMETIC = re.compile(rf"(?:(?>{_DECIMAL})|sqrt|sin|cos|pi|[-+*/() ])+")
# "1 -2" may be one number or two, and "1/2sqrt(2)" has two readings.
_AMBIGUOUS = re.compile(r"[\w.)] +[-+][^ ]|[/^] *[\d.]+(sqrt|pi|\()")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d\u201e\u2018\u2019'", '"')
    | dict.fromkeys("\u00d7\u00b7\u22c5", "*")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"\u2044": "/", "\u03c0": "pi", "\u00bd": " 1/2", "\u221a": "sqrt"}
)


def plain(text: str) -> str:
    """The text with typographic signs, spaces and quotes made ASCII."""
    return text.translate(_TYPOGRAPHY)


def number(text: str) -> float | None:
    """The finite value of an arithmetic expression, or None if the text is not one."""
    text = re.sub(r"\b(np|jnp|numpy|math)\.", "", plain(text).strip().removeprefix("=").lower())
    if len(text) > _LONGEST or _AMBIGUOUS.search(text):
        return None
    text = re.sub(rf"sqrt ?({_DECIMAL})", r"sqrt(\1)", text).replace("^", "**")
    text = re.sub(r"(?<=[\d)])(?=sqrt|pi|\()", "*", text).strip()
    if not _ARITHMETIC.fullmatch(text):
        return None
    try:
        simple = re.fullmatch(rf"[-+]?{_DECIMAL}", text)
        value = float(text) if simple else _value(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError):
        return None
    return value if math.isfinite(value) else None


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(value) | float(value)):
            return float(value)
        case ast.Name(id="pi"):
            return math.pi
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left), _value(right))
        case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument))
    raise ValueError("not arithmetic")
