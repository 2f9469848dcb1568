"""A step goes by the values in a point, never by which arrays hold them."""

import copy

import cloudpickle
import numpy as np
import pytest
from checks import assert_partitions
from harness import law_of, model_of

import pymc_oas as oas
from pymc_oas.model.starts import CHOSEN_START, DEFAULT_START

KINDS = oas.AllocationStep, oas.AlphaPermutationStep, oas.WeightStep, oas.AtomStep


def steps_of(model, seed=0):
    return [kind(model["y"], model=model, rng=seed + i) for i, kind in enumerate(KINDS)]


def run(steps, point, sweeps, between=lambda point: point):
    drawn = []
    for _ in range(sweeps):
        for step in steps:
            point = step.step(between(point))[0]
        drawn.append(point)
    return drawn


def as_lists(point):
    return {name: np.asarray(value).tolist() for name, value in point.items()}


@pytest.mark.parametrize("prior", ["geometric-ab", "esb", "probit", "dp-small"])
def test_copies_of_the_point_give_the_same_chain(prior):
    model = model_of(prior)
    start = model.initial_point(1)
    expected = run(steps_of(model), start, 50)
    for between in (copy.deepcopy, as_lists):
        np.testing.assert_equal(run(steps_of(model), start, 50, between), expected)


@pytest.mark.parametrize("prior", [pytest.param("dp", marks=pytest.mark.slow), "geometric-ab"])
def test_steps_of_their_own_keep_the_posterior_through_copies(prior):
    model = model_of(prior)
    drawn = run(steps_of(model), model.initial_point(1), 8200, copy.deepcopy)
    assert_partitions([point["y_allocation"] for point in drawn[200:]], law_of(prior))


def test_an_edit_in_place_is_seen():
    model = model_of("geometric")
    step = oas.WeightStep(model["y"], model=model, rng=1)
    point = step.step(model.initial_point(1))[0]
    point["y_mu"][0] = 7.0
    assert step.step(point)[0]["y_mu"][0] == 7.0


def test_two_chains_through_one_step_keep_the_posterior_or_are_refused():
    def alternate(prior, draws):
        model = model_of(prior)
        step = oas.OrderedAllocationSampler(model=model, rng=1, method="slice")
        points = [model.initial_point(seed) for seed in (1, 2)]
        for _ in range(draws):
            points.append(step.step(points[-2])[0])
        return [point["y_allocation"] for point in points]

    assert_partitions(alternate("dp", 8200)[200:], law_of("dp"))
    assert len(alternate("sticks", 2)) == 4  # a starting point is always welcome
    with pytest.raises(ValueError, match=r"whole state of StickBreaking.*sampling_state"):
        alternate("sticks", 3)


def test_separate_steps_resume_from_their_saved_states():
    model = model_of("probit")
    steps, fresh = steps_of(model), steps_of(model, seed=10)
    point = run(steps, model.initial_point(1), 10)[-1]
    states = [copy.deepcopy(step.sampling_state) for step in steps]
    expected = run(steps, point, 10)
    for step, state in zip(fresh, states, strict=True):
        step.sampling_state = state
    np.testing.assert_equal(run(fresh, point, 10), expected)


@pytest.mark.parametrize(
    "labels",
    [
        [-1, -1, 3, 3, -1, 0],
        list("bbaabc"),
        np.array([300, 300, 44, 44, 300, 556]),  # all 44 as bytes
        [0.5, 0.5, 0.25, 0.25, 0.5, np.nan],
        ["a", "a", None, None, "a", 2],
    ],
)
def test_any_labels_will_do_for_a_start(labels):
    model = model_of("dp")
    assert model.initial_point(1)["y_deviance"] == DEFAULT_START
    model.rvs_to_initial_values[model["y_allocation"]] = labels
    point = model.initial_point(1)
    assert point["y_allocation"].tolist() == [0, 0, 1, 1, 0, 2]
    assert np.isfinite(point["y_mu"]).sum() == 3
    assert point["y_deviance"] == CHOSEN_START != DEFAULT_START


def test_a_step_that_is_copied_before_its_first_draw_runs_as_the_original():
    model = model_of("dp", oas.NormalKernel())
    step = oas.OrderedAllocationSampler(model=model, rng=1)
    copied = cloudpickle.loads(cloudpickle.dumps(step))
    point = model.initial_point(1)
    assert copied.step(point)[0]["y_deviance"] == step.step(point)[0]["y_deviance"]
