"""All that mapping needs of a reference, fitted once."""

from typing import NamedTuple

import numpy as np

from ..confidence.discriminant import Discriminant
from ..expression.genes import Genes
from ..graph.labels import NO_LABEL, n_groups, one_hot
from ..graph.search import Index
from ..graph.weights import N_NEIGHBORS, vote_weights
from ..runtime.compiling import Array
from ..runtime.work import Work
from .classifier import Classifier, fit_powers
from .markers import ReferenceGenes
from .paper_rule import PaperRule

# This many cells stand for a large reference.
KEPT = 20_000


class Reference(NamedTuple):
    """Cells with one labelling or more. The first holds the clusters."""

    points: Array
    spacing: Array  # Each cell's mean distance to its neighbours.
    classifiers: list[Classifier]  # On the embedding.
    genes: ReferenceGenes | None = None
    paper: PaperRule | None = None

    @property
    def clusters(self) -> Array:
        """Each cell's cluster."""
        return self.classifiers[0].labels

    @property
    def finest(self) -> int:
        """The place of the labelling with most labels, against which new types are judged."""
        return int(np.argmax([classifier.n_labels for classifier in self.classifiers]))


def fit_reference(
    points: Array, labellings: list[Array], genes: Genes | None, paper: PaperRule | None, work: Work
) -> Reference:
    """Fit a classifier for each labelling."""
    work.report("preparing the reference", 0)
    near = Index(points, work).nearest_others(N_NEIGHBORS)
    votes = vote_weights(near, len(points))

    def fit(labels: Array) -> Classifier:
        membership = one_hot(labels, n_groups(labels))

        def held_out_odds(trained: Array, tested: Array) -> Array:
            return Discriminant.fit(points[trained], membership[trained])(points[tested])

        powers, error = fit_powers(labels, votes, held_out_odds)
        return Classifier(labels, Discriminant.fit(points, membership), powers, error)

    return Reference(
        points,
        spacing=near.distances.mean(axis=1),
        classifiers=[fit(labels) for labels in labellings],
        genes=None if genes is None else ReferenceGenes.fit(genes, labellings, work),
        paper=paper,
    )


def parents(fine: Array, coarse: Array) -> Array | None:
    """Find the coarse label of each fine one, if no cell contradicts it."""
    has_fine = fine >= 0
    has_both = has_fine & (coarse >= 0)
    parent = np.full(n_groups(fine), NO_LABEL)
    parent[fine[has_both]] = coarse[has_both]

    is_nested = (parent[fine[has_fine]] == coarse[has_fine]).all()
    return parent if is_nested and (parent >= 0).all() else None
