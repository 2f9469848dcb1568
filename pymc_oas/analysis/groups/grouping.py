"""The rows' groups, for any number of them."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.diagnostics.agreement import group_agreement
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import joining
from pymc_oas.analysis.groups.hierarchy import Join, automatic_groups, joins_of
from pymc_oas.analysis.groups.overlap import draws_to_use
from pymc_oas.analysis.groups.reference import Reference
from pymc_oas.model.chains import in_order_of_appearance


class Grouping:
    """A partition's clusters, and how far they overlap."""

    def __init__(self, fit: Fit, partition: object, progressbar: bool) -> None:
        self.clusters = Reference(fit, partition, draws_to_use(fit))
        self._affinity, self._distance = joining.affinities(self.clusters, progressbar)

    def joins(self) -> list[Join]:
        """With the automatic cut."""
        return joins_of(self.clusters.sizes, self._affinity)

    def labels(self, count: int | None) -> Array:
        """With no count, as many groups as the data show."""
        if count is None:
            groups = automatic_groups(self.joins())
        else:
            sizes = self.clusters.sizes
            groups = joining.group_clusters(sizes, self._affinity, self._distance, count)
        return in_order_of_appearance(np.asarray(groups)[self.clusters.labels])

    def agreement(self, labels: Array) -> float:
        """Of the chains, on these groups."""
        return group_agreement(Reference(self.clusters.fit, labels))
