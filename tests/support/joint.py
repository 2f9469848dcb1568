"""A table's kernel against its own prior, at sizes that enumeration cannot reach.

A draw from the prior, with rows drawn given it, is an exact posterior draw for those rows. So a few
sweeps may move any statistic of it, but not its mean.
"""

import numpy as np
from checks import assert_means

import pymc_oas as oas
from pymc_oas.engine import schedules
from pymc_oas.engine.blocks import prepare_rows
from pymc_oas.engine.evaluation import draw_base_atoms
from pymc_oas.engine.forward import draw_partition
from pymc_oas.engine.moves.completion import Completion
from pymc_oas.engine.runner import Schedule, draw, sweep
from pymc_oas.model import chains


def assert_sweeps_keep_the_joint_law(model, statistics, repeats, gaps=0.0):
    """`statistics` takes the hyperparameters and the first row's atom. Return their changes."""
    rng = np.random.default_rng(0)
    step = oas.OrderedAllocationSampler(model=model, rng=1)
    first = step._bridge.read(model.initial_point(1))
    kernel, values, n = step._site.kernel, dict(step._bridge._kernel.values), first.n
    is_gap = rng.random((n, len(kernel.schema.kept))) < gaps
    observed = np.where(is_gap, np.nan, step._site.declaration.rows)
    chain = chains.new_chain(kernel, values, observed, n, first.prior)
    chain.set(rng=first.rng, clusters=first.clusters)
    schedule = Schedule(chain, schedules.auto(chain))
    complete = Schedule(chain, [Completion(chain, 0)] if chain.incomplete else [])

    def measured(sweeps):
        deviance = draw(schedule, sweeps, np.nan)[2]
        learned = kernel.read_learned(chain.kernel)
        atom = kernel.shown(kernel.split(chain.atoms[:1]), learned)
        return [chain.clusters.k, deviance, *statistics(learned, atom)]

    changes = []
    for _ in range(repeats):
        for name, law in kernel.learned.items():
            values[name] = np.asarray(law.draw(values, rng), float)
        draw_partition(chain.prior, chain.rng, chain.clusters, chain.labels, np.empty(n))
        k = chain.clusters.k
        kernel.configure(chain.kernel, values)
        chain.atoms[:k] = draw_base_atoms(chain.kernel, chain.rng, k)
        shared = {x: np.broadcast_to(values[x], (n, *values[x].shape)) for x in kernel.shared_keys}
        rows = kernel.draw_rows(values, {**kernel.split(chain.atoms[chain.labels]), **shared}, rng)
        chains.set_rows(chain, kernel, values, np.where(is_gap, np.nan, rows))
        chain.rows[:] = kernel.engine_rows(chain.kernel, values, rows)
        sweep(complete, 1)  # for any latent cells
        prepare_rows(chain)
        before = measured(0)
        changes.append(np.subtract(measured(4), before))
    assert_means(changes, 0)
    return np.array(changes)
