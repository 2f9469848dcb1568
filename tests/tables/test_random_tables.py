"""Whatever a table has of spikes, bounds, gaps, effects and followers, its results agree."""

import numpy as np
import pandas as pd
import pytest
from harness import model_of, sample, slow_but_for
from random_tables import random_table
from scipy import stats

import pymc_oas as oas
from pymc_oas.model.declaration import declarations_in

DRAWS, EACH = 20, 500
FALSE_ALARM = 1e-6
# Beside Monte Carlo error in the predicted rows, a follower's law is that of 1,024 quasirandom
# particles, whose error is at most that of as many random ones in each of 16 sets.
PARTICLES = 16 * 1024
CLOSE = stats.kstwobign.isf(FALSE_ALARM) * np.sqrt(1 / (DRAWS * EACH) + 1 / PARTICLES)


def numbers_of(predicted, name):
    return np.sort(predicted.sel(y_column=name).values.ravel().astype(float))


def check_distribution(idata, column, drawn):
    """Halfway between rounded values, `cdf` is that of the predicted rows."""
    step = column.scale.width or column.step
    at = np.unique(np.quantile(drawn, np.linspace(0.03, 0.97, 12), method="nearest")) + step / 2
    found = oas.cdf(idata, {column.name: at}).mean(["chain", "draw"])
    np.testing.assert_allclose(found, drawn.searchsorted(at, "right") / len(drawn), atol=CLOSE)


def check_total(idata, column, drawn):
    """The density has what the predicted rows have in the range of 99% of them."""

    def density(at):
        return oas.density(idata, {column.name: at}).mean(["chain", "draw"]).values

    low, high = np.quantile(drawn, [0.005, 0.995], method="nearest")
    atoms = [x for _, end in column.scale.ends if end.is_atom for x in [end.value]]
    atoms = np.unique([*atoms, *column.spikes, *[0.0] * column.scale.has_zeros])
    if column.scale.count:
        total = density(np.arange(low, high + 1)).sum()
    else:
        # A rounded value stands for all that is nearer to it than to the next.
        distinct = np.unique(drawn)
        halves = np.gradient(distinct) / 2
        first, last = distinct.searchsorted([low, high])
        evenly = np.linspace(low - halves[first], high + halves[last], 400)
        edges = np.unique([*evenly, *drawn[50:-50:25]])  # which are close where the rows are dense
        middles = edges[:-1] + 0.4999 * np.diff(edges)
        total = density(middles) @ np.diff(edges) + (density(atoms).sum() if len(atoms) else 0)
    assert total == pytest.approx(np.mean((low <= drawn) & (drawn <= high)), abs=CLOSE)


def check_labels(idata, column, predicted):
    levels = pd.DataFrame({column.name: column.levels})
    chances = oas.density(idata, levels).mean(["chain", "draw"])
    drawn = predicted.sel(y_column=column.name).values.ravel()
    np.testing.assert_allclose(chances, [np.mean(drawn == x) for x in column.levels], atol=CLOSE)


def check_imputed(table, filled):
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table)
    assert filled.notna().all().all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", slow_but_for(set(range(3)), range(40)))
def test_the_results_agree(seed):
    table, options = random_table(seed)
    model = model_of("dp", oas.TableKernel(**options), table)
    idata = sample(model, DRAWS, 50)
    predicted = oas.predict(idata, EACH, random_seed=1)
    for column in declarations_in(model)[0].kernel.schema.kept:
        if column.levels:
            check_labels(idata, column, predicted)
        else:
            check_distribution(idata, column, numbers_of(predicted, column.name))
            check_total(idata, column, numbers_of(predicted, column.name))

    check_imputed(table, oas.impute(idata))
    for filled in oas.impute(idata, draws=2, random_seed=1):
        check_imputed(table, filled)
        # A codebook refuses a table that breaks its relations, its dummies or its bounds.
        oas.codebook(filled, oas.TableKernel(codebook=oas.codebook(idata)))
    check_imputed(table[:20], oas.impute(idata, table[:20]))
    check_imputed(table[:20], oas.impute(idata, table[:20], draws=1, random_seed=1)[0])
    assert np.isfinite(oas.compute_log_likelihood(idata).log_likelihood["y"]).all()
    assert np.isfinite(oas.groups(idata, 1).posterior.to_dataarray()).all()
    assert np.isfinite(oas.cluster_summary(idata, partition=np.zeros(len(table)))).all().all()
