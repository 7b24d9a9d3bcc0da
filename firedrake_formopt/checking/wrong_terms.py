"""Finding which term of a model's forms a hand-derived tensor has wrong.

The right tensors in dJ(θ) = ∫ S0·θ + S1:Dθ are a sum over the terms f of the Lagrangian. Each term has a few summands:
f I, one for each gradient in it, and one for each kind of data. `diagnosis` calls `WrongTerms.explain`, which takes
these steps:

1. Assemble each summand as a vector over the velocities θ, and also the change from transposing it.
2. Write the user's error as a sparse combination of these vectors; see `sparse_fit`.
3. Read each coefficient as a missing summand, a wrong factor or a transpose.

A mistake is named only if a few vectors give the error exactly. Otherwise the sums within the terms are multiplied out,
and the steps are repeated.

A `Term` is one term f as the model wrote it, with `where` naming its origin. A `Summand` is one part of its tensors: of
S0, S1 or S2 for the `order` 0, 1 or 2, and from the field or coordinate `by`, which is None for f I. A `Place` is where
the tensors are integrated: the cells, or the part of the boundary with its `tag`.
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
MAX_MISTAKES = 3  # with more, the tensors are probably written in another form than the derived ones
USUAL_FACTORS = (0.0, -1.0, 2.0)  # a summand that is missing, has the wrong sign, or is counted twice
LARGEST_SEARCH = 12  # all subsets of a group of proportional summands are tried if it has at most this many
LONGEST_QUOTE = 160  # characters of a term that a hint quotes


@dataclass(frozen=True, eq=False)
class Piece:
    """One summand of one term, assembled as a `vector` over the velocities.

    `order` is 0 if it belongs to S0 and 1 for S1. `origin` describes it in words, and `transposing` is what transposing
    it would add to the vector.
    """

    term: Term
    order: int
    origin: str
    vector: np.ndarray
    transposing: np.ndarray


@dataclass(frozen=True)
class Mistake:
    """One mistake: the user's tensor has `factor` times these pieces, or their transpose if `factor` is None.

    With `alternatives`, any one of the pieces would explain the error, and no test can tell which.
    """

    pieces: tuple[Piece, ...]
    factor: float | None
    alternatives: bool = False


class WrongTerms:
    """Explains the error in the tensors of functional `index` at one `place` by the terms of its Lagrangian."""

    def __init__(self, analysis: Analysis, directions: Velocities, index: int, place: Place) -> None:
        self._place = place
        self._analysis = analysis
        self._directions = directions
        lagrangian = analysis.lagrangians[index]
        names = Names(analysis.formulation, lagrangian.P, analysis.variables, as_test_functions=True)
        self._reader = Reader(names, analysis.formulation.dim)
        self._terms = terms_of(lagrangian, self._reader, place.integral_type, place.own_terms)
        self._piece_cache: dict[int, tuple[Term, list[Piece]]] = {}

    def explain(self, error: np.ndarray, tolerance: float) -> list[str]:
        """Return a sentence for each mistake, or no sentence if nothing fits within `tolerance`. Collective.

        `error` is the user's derivative less the right one, as an array (owned vertices, dim).
        """
        terms = self._terms
        for _ in range(EXPANSIONS + 1):
            pieces = [piece for term in terms for piece in self._pieces(term)]
            vectors = [error, *(piece.vector for piece in pieces), *(piece.transposing for piece in pieces)]
            rows = np.array([self._directions.project(vector).ravel() for vector in vectors])
            fit = _Fit(pieces, compressed(rows, self._analysis.mesh.comm), tolerance)
            for mistakes in (fit.by_transposes, fit.by_factors, fit.by_both):
                sentences = _sentences(mistakes(), fit.effective)
                if 0 < len(sentences) <= MAX_MISTAKES:
                    return sentences
            finer = []
            for term in terms:
                parts = term.multiplied_out()
                finer.append(parts if len(parts) > 1 else [term])
            if all(len(parts) == 1 for parts in finer):
                break
            terms = [term for parts in finer for term in parts]
        return []

    def _pieces(self, term: Term) -> list[Piece]:
        if id(term) not in self._piece_cache:
            self._piece_cache[id(term)] = term, self._assembled(term)
        return self._piece_cache[id(term)][1]

    def _assembled(self, term: Term) -> list[Piece]:
        """Assemble the summands of one term.

        A Constant selects among the summands and their transposes, so that one form is compiled for all.
        """
        analysis = self._analysis
        try:
            integrand = term.weight * term.integrand.expression
            on_boundary = self._place.tag is not None
            all_summands = summands_of(integrand, analysis.mesh, analysis.formulation.fixed_fields, on_boundary)
        except InputError:  # a term without tensors cannot be the one that the user's tensors have wrong
            return []
        summands = [summand for summand in all_summands if summand.order < 2]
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
        """Describe which part of its term a summand comes from, such as "from grad(u)"."""
        if summand.by is None:
            return f"that is a multiple of {'the identity' if self._place.tag is None else 'I − n ⊗ n'}"
        name = source_of(self._reader.read(summand.by))
        if summand.order == 0 or isinstance(summand.by, ufl.FacetNormal):
            return f"from {name}"
        return f"from grad({name})" if summand.derivatives == 1 else f"from grad(grad({name}))"


class _Fit:
    """Sparse fits of the error by rescaled pieces, by transposed pieces, or by both.

    `rows` are the error, then each piece's vector, then each piece's change from transposing. `effective` lists the
    pieces whose vectors are not negligible.
    """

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
        """Fit the error with one direction for each group of proportional vectors. Empty if that fails."""
        if not groups:
            return []
        units = self._vectors[[group[0] for group in groups]]
        units = units / np.linalg.norm(units, axis=1)[:, None]
        mistakes = []
        for row, excess in (sparse_fit(units, self._error, self._tolerance) or {}).items():
            mistake = self._blame(groups[row], self._vectors[groups[row]] @ units[row], excess)
            if mistake is None:
                return []
            mistakes.append(mistake)
        return mistakes

    def _blame(self, group: list[int], sizes: np.ndarray, excess: float) -> Mistake | None:
        """Decide which of a group of proportional vectors cause an `excess` along them: all, or else the fewest.

        `sizes` are their signed lengths. If no subset fits with a usual factor, the whole group gets a common factor.
        """
        is_transposed = group[0] >= len(self._pieces)
        pieces = [self._pieces[k % len(self._pieces)] for k in group]
        smaller_counts = range(1, len(group)) if len(group) <= LARGEST_SEARCH else range(1, 2)
        counts = [len(group), *smaller_counts]
        for count, factor in itertools.product(counts, [None] if is_transposed else USUAL_FACTORS):
            # A summand with a wrong factor adds (factor − 1) times its vector, and a transposed one adds `transposing`.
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
    """Describe the mistakes, with one sentence for each tensor and kind of mistake."""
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
    """Name some pieces by their terms, and by their origins unless they make up the whole term."""
    by_term: dict[int, list[Piece]] = {}
    for piece in pieces:
        by_term.setdefault(id(piece.term), []).append(piece)
    phrases = []
    for term_pieces in by_term.values():
        term = term_pieces[0].term
        is_whole = len(term_pieces) == sum(piece.term is term for piece in effective) and not alternatives
        origins = (" or " if alternatives else " and ").join(dict.fromkeys(piece.origin for piece in term_pieces))
        phrase = f"the contribution of {_quoted(term)} in {term.where}"
        phrases.append(phrase if is_whole and len(term_pieces) > 1 else f"{phrase} (the part {origins})")
    if alternatives and len(phrases) > 1:
        return " or ".join(phrases) + ", which are equal here"
    return " and ".join(phrases)


def _quoted(term: Term) -> str:
    """A term as source code in backticks, without its sign, which depends on the side of the equation."""
    value, factors = factors_of(term.integrand)
    text = source_of(product(numeral(abs(value)), *factors))
    if len(text) > LONGEST_QUOTE:  # the data come first, and the states, which tell the term, come last
        text = f"{text[: LONGEST_QUOTE // 2]} ... {text[-LONGEST_QUOTE // 2 :]}"
    return f"`{text}`"
