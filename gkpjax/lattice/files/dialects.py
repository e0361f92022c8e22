"""What other programs print around and inside a matrix, as a table of rewrites."""

import re

# Applied in order. Every line keeps its number.
_REWRITES = (
    # The prompts of Julia, MATLAB, Mathematica and IPython, and a name on a line of its own.
    (r"^ *(julia>|>>|In ?\[\d+\]:=?) *+\w*+ *$", ""),
    (r"^ *(julia>|>>|In ?\[\d+\]:=?|Out\[\d+\](//\w+Form)?[=:])", ""),
    (r"^ *\w+ *= *$", ""),
    # Julia: "2x2 Matrix{Float64}:", Float32[...], 1.0f0, 1//2, and a dot for a structural zero.
    (r"^ *\d+[\xd7x]\d+ [\w.]+[{(].*: *$", ""),
    (r"\b(Float\d+|Int\d*|Rational\{\w+\}|Real|Any)(?=\[)", ""),
    (r"(?<=\d)f(?=-?\d)", "e"),
    (r"(?<=\d)//(?=\d)", "/"),
    (r"(?:^ *|(?<=  ))\u22c5(?=  | *$)", "0"),
    # Mathematica: comments, 1.5`16, 1.*^-3, Sqrt[2], 2 Sqrt[3] in a list, and MatrixForm[...].
    (r"\(\*.{0,500}?\*\)", ""),
    (r"(?<=[\d.])`[\d.]*", ""),
    (r"(?<=[\d.])\*\^", "e"),
    *[(r"\b(Sqrt|Sin|Cos)\[([^\[\]\n]*)\]", r"\1(\2)")] * 2,
    (r"(?<=[\d.)]) (?=(Sqrt|Sin|Cos|Pi)\b[^\n,}]{0,80}[,}]|\{\{)", "*"),
    (r"\b(?:MatrixForm|N)\[([^\[\]]*)\]", r"\1"),
    # R: the labels of columns and rows.
    (r"^( +\[,\d+\])+ *$|^ *\[\d+,\] ", ""),
)


def without_dialect(text: str) -> str:
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    return text
