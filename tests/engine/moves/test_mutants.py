"""Every move fails its own exactness test when it is broken.

A row names the test and its arguments, and then the break: the class of the move, a module, a piece
of its source, what replaces that, and the modules through which the move imports it.
"""

import functools
import importlib.util
from pathlib import Path

import pytest
from mutants import mutant

from pymc_oas.engine import blocks, schedules, state
from pymc_oas.engine.moves import (
    atoms,
    birth_death,
    block_allocation,
    collapsed,
    completion,
    indexes,
    marginal,
    metropolis,
    ordered,
    pairing,
    peel,
    regroup,
    reindex,
    split_merge,
    split_merge_atoms,
    tied_rows,
    unrestricted,
    weights,
)
from pymc_oas.engine.moves import slice as slices
from pymc_oas.kernels import compiled
from pymc_oas.kernels.normal import (
    bound,
    independent,
    inverse_gamma,
    wishart_gaps,
    wishart_learning,
    wishart_scan,
)
from pymc_oas.kernels.regression import curves
from pymc_oas.kernels.table import arrangement, habits
from pymc_oas.kernels.table.directions import block as directions
from pymc_oas.kernels.table.directions import loadings
from pymc_oas.kernels.table.directions import native as measured
from pymc_oas.kernels.table.effects import block as effects
from pymc_oas.kernels.table.effects import native as shifting
from pymc_oas.kernels.table.effects import updates as effect_updates
from pymc_oas.kernels.table.selection import flips, hyperparameters, scale_rows, subsets
from pymc_oas.kernels.units import classes, levels, pooled
from pymc_oas.model import chains
from pymc_oas.priors import learning, pitman_yor
from pymc_oas.steps import updates
from pymc_oas.tables import scales
from pymc_oas.tables.codebook import labels as reading

MOVES, KERNELS = "engine/moves/test_moves.py", "kernels/test_kernels.py"
ALONE = "engine/moves/test_conditionals.py"
GAPS, LIMITS, EFFECTS, TIES = (
    f"kernels/test_{x}.py" for x in ("gaps", "limits", "effects", "ties")
)
SELECTION, DIRECTIONS = "kernels/test_selection.py", "kernels/test_directions.py"
LEVELS = "kernels/test_unit_levels.py"
QUICK = ("ordered", "swap as the paper prints it", "split-merge")

# fmt: off
BROKEN = {
    "ordered": (
        (MOVES, "test_ordered", "dp", True, None),
        ("OrderedAllocation", ordered, "else move.log_leftover[others]",
         "else move.log_leftover[others] + 0.15"),
    ),
    "swap as the paper prints it": (
        (MOVES, "test_each_index_move", "geometric-ab", "swap"),
        ("SwapWithUnoccupied", indexes, " - log_growth", ""),
    ),
    "swap under a finite m": (
        (ALONE, "test_indexes_given_the_sticks", "swap"),
        ("SwapWithUnoccupied", indexes, "= clusters.counts[j] * log_weight",
         "= 0.8 * clusters.counts[j] * log_weight"),
    ),
    "exact permutation": (
        (ALONE, "test_indexes_given_the_sticks", "exact"),
        ("PermuteIndexes", indexes, "+= trial.counts[j] *", "+= 0.8 * trial.counts[j] *"),
    ),
    "balanced permutation": (
        (MOVES, "test_each_index_move", "geometric-ab", "balanced"),
        ("PermuteIndexes", indexes, " + math.log(total / proposed_total)", ""),
    ),
    "reindex": (
        (MOVES, "test_each_index_move", "geometric-ab", "reindex"),
        ("Reindex", reindex, "            evidence = proposed\n", ""),
    ),
    "split-merge": (
        (MOVES, "test_split_merge_alone", "dp", False, None),
        ("SplitMerge", pairing, "return log(pairs", "return 0 * log(pairs", split_merge),
    ),
    "regrouping": (
        (MOVES, "test_regrouping_alone_samples_the_partitions_that_fill_every_component", "finite",
         False),
        ("Regroup", regroup, "return gain + _log_anchor_ratio(left[0], right[0])", "return gain"),
    ),
    "unrestricted": (
        (MOVES, "test_unrestricted_alone", "dp", None),
        ("UnrestrictedAllocation", unrestricted,
         "log_add(clusters.log_leftover, clusters.log_weights[own])", "clusters.log_leftover"),
    ),
    "block": (
        (MOVES, "test_block_allocation_alone_keeps_each_cluster_where_it_starts", "dp", None),
        ("BlockAllocation", block_allocation, "*= total[b]", "*= 0.95 * total[b]"),
    ),
    "collapsed": (
        (MOVES, "test_collapsed_alone", "dp", None),
        ("CollapsedAllocation", collapsed,
         "log_add(clusters.log_leftover, clusters.log_weights[own])", "clusters.log_leftover"),
    ),
    "a split given up": (
        (MOVES, "test_careful_split_merge_gives_up_splits", "dp"),
        ("SplitMerge", split_merge, "product *= _SURVIVAL", "product *= 1.5 * _SURVIVAL"),
    ),
    "more merges than splits": (
        (MOVES, "test_careful_split_merge_gives_up_splits", "dp"),
        ("SplitMerge", pairing, " - 1) * move.merge_odds", " - 1) * 2", split_merge),
    ),
    "a marginal that is out of date": (
        (MOVES, "test_split_merge_alone", "dp", False, None),
        ("SplitMerge", split_merge, "in (first, second, k):", "in (first, k):"),
    ),
    "gaps in the scan": (
        (GAPS, "test_the_scan_alone_draws_the_gaps", "full", False),
        ("LearningNormals", wishart_scan, "square = 1 + 1 / (kernel.lam0 + kernel.counts[j])",
         "square = 1", wishart_learning),
    ),
    "a bound": (
        (LIMITS, "test_the_partitions", "bounded", None),
        ("LearningNormals", wishart_gaps, "(lower[r] > -INF or upper[r] < INF)",
         "(lower[r] > -INF and upper[r] < INF)", wishart_scan, wishart_learning),
    ),
    "an ordinal label": (
        (LIMITS, "test_the_partitions", "ordinal", None),
        ("Steps", scales, "self._edges[codes], ", "self._edges[0 * codes], "),
    ),
    "a spike": (
        (LIMITS, "test_the_partitions", "spiked", None),
        ("Spikes", arrangement, "wide[own > 0, c] = np.nan", "pass"),
    ),
    "a missing label's shift": (
        (EFFECTS, "test_the_partitions", "two_numbers", None),
        ("with_effects", shifting, "residuals[a * LANES] -= ", "residuals[a * LANES] += "),
    ),
    "the scale of effects": (
        (EFFECTS, "test_the_effects_and_the_imputations", "two_categories"),
        ("with_effects", effect_updates, "(levels - 1) * u", "levels * u", shifting),
    ),
    "tied rows": (
        (TIES, "test_the_partitions", "a_total", None),
        ("MoveTiedRows", tied_rows, "if not meets(ties, tied, move.rows[b]):", "if b < 0:"),
    ),
    "tied rows under effects": (
        (TIES, "test_the_partitions", "a_city", None),
        ("MoveTiedRows", tied_rows, "> move.log_proposed[b] - move.log_current[b]",
         "> move.log_current[b] - move.log_proposed[b]"),
    ),
    "a reversible jump": (
        (SELECTION, "test_sweeps_keep_the_joint_law_of_many_columns", False, None),
        ("update_all", scale_rows, "math.log(spread * pivot) - log_determinant",
         "math.log(spread * pivot)", flips, hyperparameters),
    ),
    "the prior of a subset": (
        (SELECTION, "test_the_subsets_and_the_imputations"),
        ("log_size_weights", subsets, "columns - sizes + 1)", "1)"),
    ),
    "the loadings": (
        (DIRECTIONS, "test_sweeps_keep_the_joint_law_of_many_directions", "", None),
        ("Measured", loadings, "white[a] += work.noise[c] * fit.noise[a]", "pass", measured),
    ),
    "a row's directions": (
        (DIRECTIONS, "test_sweeps_keep_the_joint_law_of_many_directions", "", None),
        ("Measured", measured, "work.white[a] + kernel.noise[a]", "work.white[a]"),
    ),
    "a unit's coefficients": (
        (LEVELS, "test_the_partitions", "curves", None),
        ("Coefficients", levels, "+= factor[c, r] * kernel.noise[c]",
         "+= 0.8 * factor[c, r] * kernel.noise[c]"),
    ),
    "the spread within units": (
        (LEVELS, "test_sweeps_keep_the_joint_law", "curves"),
        ("Coefficients", levels, "count = within.free_rows", "count = within.free_rows + 2"),
    ),
    "a unit's fresh labels": (
        (LEVELS, "test_the_partitions", "labels", None),
        ("UnitClasses", classes, "(weight + earlier) < weight", "(weight + earlier) < earlier"),
    ),
    "a unit's independent rows": (
        ("kernels/test_pooled_units.py", "test_each_kernel", "normal", None),
        ("Pooled", pooled, "total += by_row[row - tile_start]", "total = by_row[row - tile_start]"),
    ),
    "birth and death": (
        (MOVES, "test_births_and_deaths_alone", "py", None),
        ("BirthDeath", birth_death, " / (1 - share) / mortal", " / mortal"),
    ),
    "peel": (
        (MOVES, "test_peel_has_most_of_the_say", "dp", None),
        ("Peel", peel, "math.log(move.pairs * len(rows)", "math.log(len(rows)"),
    ),
    "completion": (
        (GAPS, "test_a_gap_lets_its_row_move"),
        ("Completion", blocks, "values[b] + gaps[b]", "0.0 if gaps[b] else values[b]", completion),
    ),
    "learning": (
        ("kernels/test_learning.py", "test_a_scale_alone"),
        ("IndependentNormals", inverse_gamma, "return fit + u - ", "return fit - ", independent),
    ),
    "learning a matrix": (
        ("kernels/test_learning.py", "test_sweeps_keep_the_joint_law_of_a_matrix", 3),
        ("LearningNormals", wishart_learning, "(rho + k * nu0 - r) / 2", "(rho + k * nu0) / 2"),
    ),
    "learning the prior": (
        ("kernels/test_learning.py", "test_a_concentration_alone"),
        ("learning_form", learning, "+ x - learner", "+ 0.8 * x - learner"),
    ),
    "marginal": (
        (MOVES, "test_marginal", "py", None),
        ("MarginalAllocation", marginal, "counts[own] - 1 - discount", "counts[own] - 1"),
    ),
    "slice": (
        (MOVES, "test_slice", "sticks", None),
        ("SliceAllocation", slices, "weight if sticks.equal else tail", "min(weight, tail)"),
    ),
    "statistics": (
        (MOVES, "test_ordered", "dp", True, None),
        ("Summarise", atoms, "chain.labels[start : start + size]",
         "chain.labels[start : min(start + size, chain.n - 1)]"),
    ),
    "conjugate atoms": (
        (MOVES, "test_ordered", "dp", True, None),
        ("DrawAtoms", atoms, "chain.statistics[j], chain.atoms[j]",
         "chain.statistics[min(j, 3)], chain.atoms[j]"),
    ),
    "m after the weights": (
        (MOVES, "test_ordered", "gnedin-gamma", True, None),
        ("DrawCountAndWeights", weights, "draw_count(chain.rng, chain.clusters)\n"
         "    chain.prior.draw_weights", "draw_weights(chain.rng, chain.clusters)\n"
         "    chain.prior.draw_count"),
    ),
    "weights": (
        ("steps/test_steps.py", "test_separate_steps_in_either_order", "dp"),
        ("DrawWeights", weights, "chain = move.chain\n    chain.prior.draw_weights",
         "chain = move.chain\n    if chain.clusters.k > 2:\n        chain.prior.draw_count"),
    ),
    "Metropolis steps": (
        (ALONE, "test_atoms_given_the_partition"),
        ("MoveAtoms", metropolis, "proposed_fit[j] + proposed_base - fit[j] - base",
         "proposed_fit[j] - fit[j]"),
    ),
    "proposal from the base": (
        (ALONE, "test_atoms_given_the_partition"),
        ("MoveAtoms", metropolis,
         "(offers[j], chain.atoms[j])\n            fit[j] = proposed_fit[j]",
         "(offers[j], chain.atoms[j])"),
    ),
    "split-merge with atoms": (
        (KERNELS, "test_custom_kernels_under_each_move", "custom-binomial"),
        ("SplitMergeWithAtoms", split_merge_atoms, "right - 1, left - 1", "right, left - 1"),
    ),
}
# fmt: on


@functools.cache
def load(file):
    spec = importlib.util.spec_from_file_location("tests", Path(__file__).parents[2] / file)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize(
    "row", [pytest.param(row, marks=[pytest.mark.slow] * (row not in QUICK)) for row in BROKEN]
)
def test_a_broken_move_is_caught(row, monkeypatch):
    (file, test, *arguments), (name, module, right, wrong, *users) = BROKEN[row]
    tests, home = load(file), (users or [module])[-1]
    sound, broken = getattr(home, name), getattr(mutant(module, right, wrong, *users), name)
    kernels = (compiled, bound, effects, directions, habits, curves)
    for place in (home, schedules, updates, chains, *kernels, reading, pitman_yor, tests):
        if hasattr(place, name):
            monkeypatch.setattr(place, name, broken)
    if hasattr(tests, "REST"):
        monkeypatch.setattr(tests, "REST", [broken if x is sound else x for x in tests.REST])
    if None in arguments:  # in the place of a fixture: `small_blocks`, or `monkeypatch`
        monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    cases = {case.__name__: case for case in getattr(tests, "CASES", ()) if callable(case)}
    arguments = [monkeypatch if x is None else cases.get(x, x) for x in arguments]
    with pytest.raises(AssertionError, match="should be"):
        getattr(tests, test)(*arguments)
