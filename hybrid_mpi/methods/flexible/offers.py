"""Which terms the next round is offered, and with what prior, given those that act so far."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.methods.flexible.averaging import Posterior
from hybrid_mpi.methods.flexible.design import INDEX, Design
from hybrid_mpi.methods.flexible.priors import Family, Prior
from hybrid_mpi.methods.flexible.terms import Library, Term

NEW_TERMS = 24  # in a round, of those that the residuals point to, and again of those that are expected
MOST_TERMS = 160  # beside the lines
PROMISING = 2.0  # σ
RETAINED = 0.1  # the probability with which a term stays on offer


@dataclass(frozen=True, eq=False)
class Roles:
    """The templates that more probably act than not: at all, and in a bend or a product."""

    acting: Booleans
    elaborate: Booleans

    @classmethod
    def of(cls, design: Design, chances: Floats) -> "Roles":
        return cls(design.by_template(chances) > 0.5, design.by_template(chances * design.curved) > 0.5)


def further_terms(library: Library, design: Design, posterior: Posterior, pull: Floats | None) -> list[Term]:
    """The terms to offer beside the lines. Without the residuals' `pull`, none of them is new."""
    order = np.lexsort((-np.abs(posterior.mean[0]), -posterior.acting.round(1)))
    chances = {design.terms[k]: posterior.acting[k] for k in order if design.terms[k][0][0] != INDEX}
    lines = set(design.terms[: len(library.templates)])
    terms = [term for term, chance in chances.items() if chance > RETAINED and term not in lines]
    if pull is not None:
        acting = Roles.of(design, posterior.acting).acting
        sigmas = library.candidates(pull, [term for term in chances if chances[term] > 0.5], acting)
        for wanted in ({term for term in sigmas if sigmas[term] > PROMISING}, library.expected(acting)):
            terms += [term for term in sigmas if term in wanted and term not in terms][:NEW_TERMS]
    return terms[:MOST_TERMS]


def prior_for(library: Library, design: Design, roles: Roles, effect: float) -> Prior:
    terms, acting = design.terms, roles.acting
    families = [Family.LINK if term[0][0] == INDEX else library.family(term, acting) for term in terms]
    orders = [max(shape for _, shape in term) for term in terms]
    implied = np.append(roles.elaborate, np.zeros(len(terms) - len(acting), bool))
    return Prior.of(families, orders, implied, library.family_sizes(acting), effect)
