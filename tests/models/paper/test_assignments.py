import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoemodel.models.paper.assignments import close_accidentals, packed_shoes, update_z
from shoemodel.models.paper.family import Paper
from shoemodel.models.paper.likelihood import Latents
from shoemodel.models.paper.observations import observe
from shoemodel.models.paper.tuned.collapsed import seat
from shoemodel.synthetic.shoes import generate_shoes
from tests import oracle
from tests.oracle import CONTACTS, Oracle, some_parameters, tiny_shoes, tiny_spec

SEEN = [[(1, 1), (1, 1), (0, 2)], [(0, 0), (1, 0)], [(3, 2)]]


@pytest.mark.parametrize("name", ["full", "no-scores"])
def test_the_z_step_reaches_the_enumerated_conditional(name, float64):
    parameters, u = some_parameters(name), np.array([0.7, 2.3, 1.0])
    shoes = tiny_shoes(*SEEN)
    observed, schedule = observe(shoes, tiny_spec(name)), packed_shoes(shoes.counts)

    def chain(key):
        def step(z, key):
            return update_z(key, parameters, Latents(jnp.asarray(u), z), observed, schedule), None

        start = jnp.array([4, 4, 3, 4, 4, 1], jnp.int32)
        return jax.lax.scan(step, start, jax.random.split(key, 20))[0]

    drawn = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 20_000)))
    for number, own in enumerate(np.split(drawn, np.cumsum(shoes.counts)[:-1], axis=1)):
        model, seen = Oracle(parameters, CONTACTS[number % 2]), SEEN[number]
        exact = np.zeros((9,) * len(seen))
        for z in model.sources(seen):
            exact[tuple(map(oracle.window_position, z, seen))] = model.joint(seen, z, u[number])
        counts = np.bincount(np.ravel_multi_index(own.T, exact.shape), minlength=exact.size)
        oracle.assert_frequencies(counts, exact.ravel() / exact.sum())


def test_seating_follows_the_cycles_of_a_weighted_permutation(float64):
    q, observed = 0.7, observe(tiny_shoes([(1, 1)] * 4 + [(0, 0)]), tiny_spec())
    keys = jax.random.split(jax.random.key(0), 40_000)
    alone, tables = jax.jit(jax.vmap(lambda key: seat(key, q, jnp.full(5, 4), observed)))(keys)
    assert alone[:, 4].all()

    exact = np.zeros((5, 16))
    for order in itertools.permutations(range(4)):
        cycles = {
            frozenset([i, order[i], order[order[i]], order[order[order[i]]]]) for i in range(4)
        }
        exact[len(cycles), sum(2**i for i in range(4) if order[i] == i)] += q ** len(cycles)
    outcomes = (np.asarray(tables) - 1) * 16 + np.asarray(alone)[:, :4] @ [1, 2, 4, 8]
    oracle.assert_frequencies(np.bincount(outcomes, minlength=80), exact.ravel() / exact.sum())


@given(st.lists(st.integers(1, 300), min_size=1, max_size=60))
def test_packing_visits_everyone_once_and_never_two_of_a_shoe_together(counts):
    schedule, total = packed_shoes(np.array(counts)), sum(counts)
    shoe = np.repeat(np.arange(len(counts)), counts)
    assert sorted(schedule[schedule < total]) == list(range(total))
    assert all(len(set(shoe[step[step < total]])) == (step < total).sum() for step in schedule)
    assert len(schedule) >= max(counts)


def test_a_crowded_shoe_pads_no_other():
    counts = np.array([2000] + [20] * 335)
    assert packed_shoes(counts).size <= counts.sum() + 2000


def test_close_accidentals_of_one_step_share_no_cell():
    shoes = generate_shoes(5, accidentals=300)
    observed, schedule = observe(shoes, Paper()), close_accidentals(shoes, 3)
    ids, in_support = observed.window_ids, observed.window_kinds < observed.cells[0].size
    visited = schedule[schedule < len(ids)]
    assert len(set(visited)) == len(visited) > 100
    for step in schedule:
        lanes = step[step < len(ids)]
        touched = ids[lanes][in_support[lanes]]
        assert len(np.unique(touched)) == touched.size
