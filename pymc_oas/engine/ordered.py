"""The ordered allocation update: De Blasi and Gil-Leyva, Sections 3.1 and 3.3."""

from pymc_oas.engine.blocks import draw_from_base, evaluate, gather
from pymc_oas.engine.draws import choose, shuffle
from pymc_oas.engine.labels import relabel, relabel_along, vacant_slot
from pymc_oas.engine.native import compiled, entry
from pymc_oas.engine.special import log_add
from pymc_oas.engine.state import Chain
from pymc_oas.engine.structs import Labels


@entry
def admissible(
    labels: Labels, order: Labels, position: int, appeared: int, k: int
) -> tuple[int, int]:
    """The labels low <= d < high that keep the least element order if given to one row.

    The row is at `position` in `order`, and `appeared` of the k clusters appear before it.
    """
    own = labels[order[position]]
    if own == appeared and own < k - 1:
        # The row opens its cluster. It may leave only if another opens it before the next opens.
        for later in range(position + 1, len(order)):
            if labels[order[later]] == own:
                break
            if labels[order[later]] > own:
                return own, own + 1
    return 0, appeared + 1


@compiled
def allocate_in_order(chain: Chain) -> None:
    """Draw each d_i in turn from its admissible moves, after permuting the data if asked to.

    Weights and atoms follow their clusters through the permutation. Their joint law is symmetric,
    so that equals the paper's drawing them anew.
    """
    clusters, labels, order, work = chain.clusters, chain.labels, chain.order[: chain.n], chain.work
    for i in range(chain.n):
        order[i] = i
    if chain.shuffle:
        shuffle(chain.rng, order)
    relabel_along(chain, order)

    # Components past the k occupied ones are drawn when first needed: `atoms` counts the atoms
    # drawn, and `clusters.k` the weights. `leftover[j]` is what the first j weights leave.
    k = atoms = clusters.k
    leftover, options = chain.slot_values[0], chain.slot_values[1]
    leftover[k] = clusters.log_leftover
    for j in range(k - 1, -1, -1):
        leftover[j] = log_add(leftover[j + 1], clusters.log_weights[j])

    appeared = 0
    for start in range(0, chain.n, chain.block_rows):
        rows = order[start : start + chain.block_rows]
        block = gather(chain, rows)
        evaluate(work, chain.atoms[:atoms], block, len(rows))
        for b in range(len(rows)):
            own = labels[rows[b]]
            low, high = admissible(labels, order, start + b, appeared, k)
            if high - low > 1:
                others = k - 1 if clusters.counts[own] == 1 else k  # the paper's k_(-i)
                if high > atoms:
                    draw_from_base(chain, chain.atoms[atoms])
                    out = work.log_likelihood[atoms][: len(rows)]
                    chain.kernel.log_likelihood(chain.atoms[atoms], block, out)
                    atoms += 1
                for d in range(high):
                    log_weight = clusters.log_weights[d] if d < others else leftover[others]
                    options[d] = log_weight + work.log_likelihood[d, b]
                choice = choose(chain.rng, options[:high])
                if choice == chain.max_clusters:
                    chain.refused += 1
                elif choice >= 0:
                    if choice == clusters.k:
                        chain.prior.draw_next(chain.rng, clusters, vacant_slot(clusters))
                        leftover[choice + 1] = clusters.log_leftover
                    clusters.counts[own] -= 1
                    clusters.counts[choice] += 1
                    labels[rows[b]] = choice
                    k = max(others, choice + 1)
            appeared = max(appeared, labels[rows[b]] + 1)
    relabel(chain)
