import jax
import jax.numpy as jnp
import numpy as np

from jaxstage.numerics.ages.mesh import insert_edges, pulse_incidence


def test_inserted_edges_are_sorted_and_stay_within_the_last():
    generator = np.random.default_rng(0)
    insert = jax.jit(insert_edges)
    for _ in range(20):
        edges, ages = np.arange(5.0), generator.integers(0, 12, 4) / 2  # with ties, and ages beyond the end
        np.testing.assert_array_equal(insert(edges, ages), np.sort(np.append(edges, np.minimum(ages, 4))))


def test_an_age_that_ties_with_an_edge_moves_only_one_of_the_two():
    slopes = jax.jit(jax.jacfwd(lambda age: insert_edges(jnp.arange(3.0), age[None])))(1.0)
    np.testing.assert_array_equal(slopes, [0, 1, 0, 0])


def test_each_pulse_acts_once_after_the_first_panel_to_reach_it():
    incidence = jax.jit(pulse_incidence)(np.array([0.0, 0, 1, 1, 2]), np.array([0.0, 1, 2, 7]))
    np.testing.assert_array_equal(incidence, np.eye(4)[:, [0, 1, 3, 3]])
