"""Which term of a model's forms a hand-derived tensor has wrong.

The right tensors are a sum over the terms f of the Lagrangian, and each term has a few summands: f I, one for each
gradient in it, and one for each kind of data. Each summand is assembled as a vector over the velocities, and so is
the change from transposing it. A mistake is named only if a few of these vectors give the user's error exactly.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..derivatives.analysis import Analysis
from ..derivatives.symbolic.names import Names
from ..derivatives.symbolic.nodes import factors_of, product
from ..derivatives.symbolic.nodes import number as numeral
from ..derivatives.symbolic.printing import source_of
from ..derivatives.symbolic.reading import Reader
from ..derivatives.symbolic.terms import Term, terms_of
from ..derivatives.tensors import Summand, summands_of
from ..errors import InputError
from ..formulation.tensors import ready_to_assemble
from .directions import Velocities
from .places import Place
from .sparse_fit import compressed, parallel_groups, sparse_fit

EXPANSIONS = 3  # rounds in which the sums within the terms are multiplied out, if the terms as written do not fit
MOST_MISTAKES = 3  # with more, the tensors are probably written in another form than the derived ones
USUAL_FACTORS = (0.0, -1.0, 2.0)
LARGEST_SEARCH = 12  # proportional summands, of which all subsets are tried
LONGEST_QUOTE = 160


@dataclass(frozen=True, eq=False)
class Piece:
    """One summand of one term, over the velocities. `transposing` is what its transpose would add."""

    term: Term
    order: int
    origin: str
    vector: np.ndarray
    transposing: np.ndarray


@dataclass(frozen=True)
class Mistake:
    """The user has `factor` times these pieces, or for None their transpose.

    With `alternatives`, any one of the pieces would explain it, and no test can tell which.
    """

    pieces: tuple[Piece, ...]
    factor: float | None
    alternatives: bool = False


class WrongTerms:
    def __init__(self, analysis: Analysis, directions: Velocities, index: int, place: Place) -> None:
        self._place = place
        self._analysis = analysis
        self._directions = directions
        lagrangian = analysis.lagrangians[index]
        names = Names(analysis.formulation, lagrangian.P, analysis.variables, as_test_functions=True)
        self._reader = Reader(names, analysis.formulation.dim)
        self._terms = terms_of(lagrangian, self._reader, place.integral_type, place.own_terms)
        self._known: dict[int, tuple[Term, list[Piece]]] = {}

    def explain(self, error: np.ndarray, tolerance: float) -> list[str]:
        """A sentence for each mistake, or none if nothing fits. `error` is the user's derivative less the right one."""
        terms = self._terms
        for _ in range(EXPANSIONS + 1):
            pieces = [piece for term in terms for piece in self._pieces(term)]
            vectors = [error, *(piece.vector for piece in pieces), *(piece.transposing for piece in pieces)]
            rows = np.array([self._directions.project(vector).ravel() for vector in vectors])
            fit = _Fit(pieces, compressed(rows, self._analysis.mesh.comm), tolerance)
            for mistakes in (fit.by_transposes, fit.by_factors, fit.by_both):
                sentences = _sentences(mistakes(), fit.effective)
                if 0 < len(sentences) <= MOST_MISTAKES:
                    return sentences
            finer = [parts if len(parts := term.multiplied_out()) > 1 else [term] for term in terms]
            if all(len(parts) == 1 for parts in finer):
                break
            terms = [term for parts in finer for term in parts]
        return []

    def _pieces(self, term: Term) -> list[Piece]:
        if id(term) not in self._known:
            self._known[id(term)] = term, self._assembled(term)
        return self._known[id(term)][1]

    def _assembled(self, term: Term) -> list[Piece]:
        """A constant chooses among the term's summands and their transposes, so one form is compiled for all."""
        analysis = self._analysis
        try:
            integrand = term.weight * term.integrand.expression
            on_boundary = self._place.tag is not None
            found = summands_of(integrand, analysis.mesh, analysis.formulation.fixed_fields, on_boundary)
        except InputError:  # a term without tensors cannot be the one that the user's tensors have wrong
            return []
        summands = [summand for summand in found if summand.order < 2]
        if not summands:
            return []
        choice = fd.Constant(np.zeros((len(summands), 2)))
        xi = analysis.xi
        paired = ufl.zero()
        for k, summand in enumerate(summands):
            if summand.order == 0:
                paired += choice[k, 0] * fd.dot(summand.tensor, xi)
            else:
                paired += fd.inner(summand.tensor, choice[k, 0] * fd.grad(xi) + choice[k, 1] * fd.grad(xi).T)
        form = ready_to_assemble(
            paired * self._place.measure(term.region, domain=analysis.mesh, degree=analysis.degree)
        )

        def vector(k: int, weights: tuple[float, float]) -> np.ndarray:
            values = np.zeros(choice.ufl_shape)
            values[k] = weights
            choice.assign(values)
            return analysis.vector(form)

        pieces = []
        for k, summand in enumerate(summands):
            plain = vector(k, (1, 0))
            transposing = vector(k, (-1, 1)) if summand.order == 1 and summand.by is not None else 0 * plain
            pieces.append(Piece(term, summand.order, self._origin(summand), plain, transposing))
        return pieces

    def _origin(self, summand: Summand) -> str:
        if summand.by is None:
            return f"that is a multiple of {'the identity' if self._place.tag is None else 'I − n ⊗ n'}"
        name = source_of(self._reader.read(summand.by))
        if summand.order == 0 or isinstance(summand.by, ufl.FacetNormal):
            return f"from {name}"
        return f"from grad({name})" if summand.derivatives == 1 else f"from grad(grad({name}))"


class _Fit:
    """`rows` are the error, the pieces' vectors, and the changes from transposing them."""

    def __init__(self, pieces: list[Piece], rows: np.ndarray, tolerance: float) -> None:
        self._pieces = pieces
        self._error = rows[0]
        self._vectors = rows[1:]
        # The fit must also be far better than no fit, however small the error is.
        self._tolerance = min(tolerance, 1e-3 * float(np.linalg.norm(self._error)))
        groups = parallel_groups(self._vectors[: len(pieces)], self._tolerance)
        self._plain = groups
        transposes = parallel_groups(self._vectors[len(pieces) :], self._tolerance)
        self._transposed = [[len(pieces) + k for k in group] for group in transposes]
        self.effective = [pieces[k] for group in groups for k in group]

    def by_transposes(self) -> list[Mistake]:
        return self._mistakes(self._transposed)

    def by_factors(self) -> list[Mistake]:
        return self._mistakes(self._plain)

    def by_both(self) -> list[Mistake]:
        return self._mistakes(self._plain + self._transposed)

    def _mistakes(self, groups: list[list[int]]) -> list[Mistake]:
        if not groups:
            return []
        units = self._vectors[[group[0] for group in groups]]
        units = units / np.linalg.norm(units, axis=1)[:, None]
        found = []
        for row, excess in (sparse_fit(units, self._error, self._tolerance) or {}).items():
            mistake = self._within(groups[row], self._vectors[groups[row]] @ units[row], excess)
            if mistake is None:
                return []
            found.append(mistake)
        return found

    def _within(self, group: list[int], sizes: np.ndarray, excess: float) -> Mistake | None:
        """Which of some proportional vectors are to blame for an excess along them: all, or else the fewest."""
        is_transposed = group[0] >= len(self._pieces)
        pieces = [self._pieces[k % len(self._pieces)] for k in group]
        counts = [len(group), *range(1, len(group) if len(group) <= LARGEST_SEARCH else 2)]
        for count, factor in itertools.product(counts, [None] if is_transposed else USUAL_FACTORS):
            multiple = 1 if factor is None else factor - 1
            subsets = [
                subset
                for subset in itertools.combinations(range(len(group)), count)
                if math.isclose(multiple * sizes[list(subset)].sum(), excess, rel_tol=1e-5)
            ]
            if subsets:
                chosen = sorted({k for subset in subsets for k in subset})
                return Mistake(tuple(pieces[k] for k in chosen), factor, len(subsets) > 1)
        if is_transposed or abs(sizes.sum()) < self._tolerance:
            return None
        return Mistake(tuple(pieces), float(f"{1 + excess / sizes.sum():.6g}"))


def _sentences(mistakes: Sequence[Mistake], effective: Sequence[Piece]) -> list[str]:
    """One for each tensor and kind of mistake."""
    kinds: dict[tuple[int, float | None, bool], list[Piece]] = {}
    for mistake in mistakes:
        for piece in mistake.pieces:
            kinds.setdefault((piece.order, mistake.factor, mistake.alternatives), []).append(piece)
    sentences = []
    for (order, factor, alternatives), pieces in sorted(kinds.items(), key=lambda item: item[0][0]):
        what = _contributions(pieces, [piece for piece in effective if piece.order == order], alternatives)
        if factor is None:
            sentences.append(f"S{order} has transposed {what}")
        elif factor == 0:
            sentences.append(f"S{order} lacks {what}")
        else:
            sign = ", the wrong sign," if factor == -1 else ""
            sentences.append(f"S{order} has the factor {factor:g}{sign} on {what}")
    return sentences


def _contributions(pieces: Sequence[Piece], effective: Sequence[Piece], alternatives: bool) -> str:
    by_term: dict[int, list[Piece]] = {}
    for piece in pieces:
        by_term.setdefault(id(piece.term), []).append(piece)
    phrases = []
    for own in by_term.values():
        term = own[0].term
        is_whole = len(own) == sum(piece.term is term for piece in effective) and not alternatives
        origins = (" or " if alternatives else " and ").join(dict.fromkeys(piece.origin for piece in own))
        phrase = f"the contribution of {_quoted(term)} in {term.where}"
        phrases.append(phrase if is_whole and len(own) > 1 else f"{phrase} (the part {origins})")
    if alternatives and len(phrases) > 1:
        return " or ".join(phrases) + ", which are equal here"
    return " and ".join(phrases)


def _quoted(term: Term) -> str:
    """Without its sign, which depends on the side of the equation."""
    value, factors = factors_of(term.integrand)
    text = source_of(product(numeral(abs(value)), *factors))
    if len(text) > LONGEST_QUOTE:  # the data come first, and the states, which tell the term, come last
        text = f"{text[: LONGEST_QUOTE // 2]} ... {text[-LONGEST_QUOTE // 2 :]}"
    return f"`{text}`"
