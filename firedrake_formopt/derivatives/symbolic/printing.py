"""Printing the expression trees of `nodes` as UFL source text (`source_of`) or as LaTeX (`latex_of`).

A `Node` has an `operator`, its `operands`, a `label` for a symbol's name or an index, and a `number`, the numerical
factor of a product. Most operators have UFL's names. Of the others, "root" is a power with a fractional exponent,
"indices" wraps an expression that is left in index notation, "partial" is an unexpanded derivative of the first operand
by the second, and "contraction" sums over all indices of the first operand.
"""

import re
from abc import ABC, abstractmethod
from fractions import Fraction

from .nodes import INTERFACE, OVER_TIME, Node, negative, number, power

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega"
    "|Gamma|Delta|Theta|Lambda|Phi|Psi|Omega"
)
_GREEK_ABBREVIATIONS = {"lam": "lambda", "lmbda": "lambda", "lamda": "lambda", "eps": "epsilon"}
_SOURCE_COMPARISONS = {"lt": "<", "gt": ">", "le": "<=", "ge": ">="}
_COMPARISONS = {"lt": "<", "gt": ">", "le": r"\le", "ge": r"\ge", "eq": "=", "ne": r"\ne"}


def _is_negative_power(node: Node) -> bool:
    return node.operator == "power" and node.operands[1].is_number and node.operands[1].number < 0


class _Printer(ABC):
    """The layout of sums, products and brackets, which both notations share. Subclasses supply the spelling."""

    def write(self, node: Node) -> str:
        if node.operator == "sum":
            return self._sum(node)
        if node.operator == "product":
            return self._product(node.number, node.operands)
        if _is_negative_power(node):
            return self._product(1.0, (node,))
        if node.operator == "indices":
            return self.write(node.operands[0])
        return self._other(node)

    def _sum(self, node: Node) -> str:
        text = " + ".join(map(self.write, node.operands))
        return text.replace("+ -", "- ") or "0"

    def _product(self, value: float, factors: tuple[Node, ...]) -> str:
        """Write value · factors, with negative powers and a small denominator of the value below a fraction bar."""
        numerator = []
        denominator = []
        for factor in factors:
            if _is_negative_power(factor):
                denominator.append(power(factor.operands[0], negative(factor.operands[1])))
            else:
                numerator.append(factor)
        fraction = Fraction(abs(value)).limit_denominator(4)
        if float(fraction) == abs(value) and fraction.denominator > 1:
            denominator.insert(0, number(fraction.denominator))
            magnitude = float(fraction.numerator)
        else:
            magnitude = abs(value)
        words = [self._factor(factor) for factor in numerator]
        if magnitude != 1 or not words:
            words.insert(0, self._number(magnitude))
        sign = "-" if value < 0 else ""
        text = self._multiplied(words)
        return sign + (self._quotient(text, [self._factor(factor) for factor in denominator]) if denominator else text)

    def _factor(self, node: Node) -> str:
        """Write a factor of a product, in brackets if it is a sum or negative."""
        is_sum = node.operator == "sum" or (node.operator == "indices" and node.operands[0].operator == "sum")
        return self._bracketed(node) if is_sum or node.number < 0 else self.write(node)

    def _base(self, node: Node) -> str:
        """Write the base of a power, a transpose or an index, in brackets unless it reads as one unit."""
        is_one_word = self._is_one_word(node) or (node.is_number and node.number > 0 and node.number % 1 == 0)
        return self.write(node) if is_one_word else self._bracketed(node)

    def _listed(self, node: Node) -> str:
        return ", ".join(map(self.write, node.operands))

    @abstractmethod
    def _multiplied(self, words: list[str]) -> str:
        """Join written factors into a product."""

    @abstractmethod
    def _other(self, node: Node) -> str:
        """Write a node that is neither a sum nor a product."""

    @abstractmethod
    def _number(self, value: float) -> str: ...

    @abstractmethod
    def _quotient(self, above: str, below: list[str]) -> str: ...

    @abstractmethod
    def _bracketed(self, node: Node) -> str: ...

    @abstractmethod
    def _is_one_word(self, node: Node) -> bool:
        """Tell whether a node needs no brackets as the base of a power."""


class _Source(_Printer):
    """Writes Python source in the names of UFL's operators."""

    def _multiplied(self, words: list[str]) -> str:
        return "*".join(words)

    def _other(self, node: Node) -> str:
        operands = node.operands
        match node.operator:
            case "symbol":
                return node.label
            case "identity":
                return f"Identity({node.label})"
            case "unit":
                return f"unit_vector({node.label}, {len(node.expression)})"
            case "power" | "root":
                return f"{self._base(operands[0])}**{self._base(operands[1])}"
            case "transposed":
                return f"{self._base(operands[0])}.T"
            case "component":
                return f"{self._base(operands[0])}[{node.label}]"
            case "as_tensor":
                return f"as_tensor({self._listed(node)}, ({node.label},))"
            case "list":
                return f"as_tensor([{self._listed(node)}])"
            case name if name in _SOURCE_COMPARISONS:
                return f"{self.write(operands[0])} {_SOURCE_COMPARISONS[name]} {self.write(operands[1])}"
            case "tr" if operands[0].operator == "grad":
                return f"div({self._listed(operands[0])})"
            case "inner" if operands[0].rank == 1 and any(each.operator != "grad" for each in operands):
                return f"dot({self._listed(node)})"
        return f"{node.operator}({self._listed(node)})"

    def _number(self, value: float) -> str:
        return f"{value:.12g}"

    def _quotient(self, above: str, below: list[str]) -> str:
        return "/".join([above, *below])

    def _bracketed(self, node: Node) -> str:
        return f"({self.write(node)})"

    def _is_one_word(self, node: Node) -> bool:
        return node.operator not in ("sum", "product", "power", "root", "indices")


class _Latex(_Printer):
    """Writes LaTeX for math mode."""

    def _multiplied(self, words: list[str]) -> str:
        return words[0] + "".join((r" \cdot " if word[0].isdigit() else r"\,") + word for word in words[1:])

    def _other(self, node: Node) -> str:
        operands = node.operands
        match node.operator:
            case "symbol":
                return _latex_name(node.label)
            case "identity":
                return "I"
            case "unit":
                return f"e_{{{node.label}}}"
            case "root" if operands[1].number == 0.5:
                return rf"\sqrt{{{self.write(operands[0])}}}"
            case "power" | "root":
                return f"{self._base(operands[0])}^{{{self.write(operands[1])}}}"
            case "component" | "as_tensor":
                return f"{{{self._base(operands[0])}}}_{{{node.label.replace(', ', '')}}}"
            case "list":
                return f"({self._listed(node)})"
            case "conditional":
                condition, first, second = map(self.write, operands)
                return rf"[{first} \text{{ if }} {condition}, \text{{ else }} {second}]"
            case "abs":
                return f"|{self._listed(node)}|"
            case "division":
                return self._quotient(self.write(operands[0]), [self.write(operands[1])])
            case "partial":
                return rf"\frac{{\partial\,{self._base(operands[0])}}}{{\partial\,{self._base(operands[1])}}}"
            case name if name in _COMPARISONS:
                return f"{self.write(operands[0])} {_COMPARISONS[name]} {self.write(operands[1])}"
        return self._of_tensors(node)

    def _of_tensors(self, node: Node) -> str:
        """Write a differential or tensor operator, with the usual short forms such as div, Δ and ε(u)."""
        operands = node.operands
        match node.operator:
            case "grad" if operands[0].operator == "grad":
                return "D^2" + self._base(operands[0].operands[0])
            case "tr" if operands[0].operator == "grad" and operands[0].operands[0].operator == "grad":
                return r"\Delta " + self._base(operands[0].operands[0].operands[0])
            case "grad":
                return (r"\nabla " if node.rank == 1 else "D") + self._base(operands[0])
            case "tr" if operands[0].operator == "grad":
                return rf"\operatorname{{div}}({self._listed(operands[0])})"
            case "sym" if operands[0].operator == "grad":
                return rf"\varepsilon({self._listed(operands[0])})"
            case "transposed" if operands[0].operator == "inv":
                return self._base(operands[0].operands[0]) + r"^{-\top}"
            case "transposed":
                inner = self.write(operands[0]) if operands[0].operator == "grad" else self._base(operands[0])
                return inner + r"^\top"
            case "inv":
                return self._base(operands[0]) + "^{-1}"
            case "inner" if operands[0] == operands[1]:
                return f"|{self.write(operands[0])}|^2"
            case "inner":
                pair = (r" \cdot " if operands[0].rank == 1 else " : ").join(map(self._factor, operands))
                return f"({pair})"
            case "outer":
                return r" \otimes ".join(self._in_outer(operand) for operand in operands)
            case "dot":
                return r"\,".join(map(self._factor, operands))
            case "contraction":
                return " : ".join(map(self._factor, operands))
        name = node.operator.replace("_", r"\_")
        return rf"\operatorname{{{name}}}({self._listed(node)})"

    def _in_outer(self, vector: Node) -> str:
        return self._bracketed(vector) if vector.operator == "dot" else self._factor(vector)

    def _number(self, value: float) -> str:
        return _latex_number(f"{value:.6g}")

    def _quotient(self, above: str, below: list[str]) -> str:
        return rf"\frac{{{above}}}{{{self._multiplied(below)}}}"

    def _bracketed(self, node: Node) -> str:
        return f"({self.write(node)})"

    def _is_one_word(self, node: Node) -> bool:
        if node.operator == "inner":
            return node.operands[0] != node.operands[1]
        return node.operator in ("symbol", "identity", "list", "abs", "tr", "sym", "dev", "det", "component")


def _latex_number(text: str) -> str:
    """Rewrite a number's exponent as a power of ten, without a leading factor of 1."""
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", text)
    return re.sub(r"\b(?<!\.)1 \\cdot ", "", text)


def _latex_name(name: str) -> str:
    """Write a symbol's name. `mu_0` and `mu0` have a subscript, and a constant without a name goes by its value."""
    if name == INTERFACE:
        return r"\delta_\Gamma"
    if name == OVER_TIME:
        return r"\int_0^T\! dt"
    if not name[0].isalpha():
        return _latex_number(name)
    subscripted = re.fullmatch(r"(.+?)(?:_(.+)|(\d+))", name)
    if subscripted:
        return f"{_latex_word(subscripted[1])}_{{{_latex_word(subscripted[2] or subscripted[3])}}}"
    return _latex_word(name)


def _latex_word(word: str) -> str:
    """Write a word as a Greek letter, a single letter or number, or else upright text."""
    word = _GREEK_ABBREVIATIONS.get(word, word)
    if _GREEK.fullmatch(word):
        return f"{{\\{word}}}"
    if len(word) == 1 or word.isdecimal():
        return word
    return r"\mathrm{" + word.replace("_", r"\_") + "}"


def source_of(node: Node) -> str:
    return _Source().write(node)


def latex_of(node: Node) -> str:
    return _Latex().write(node)
