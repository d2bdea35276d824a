"""Saving and restoring today's optax state. `test_releases.py` has those of the releases."""

import chex
import jax
import pytest
from releases import OPTAX_RUNS, SAVED_AFTER

from ttcg_jax import upgrade_state

RUN = OPTAX_RUNS["small"]


def test_a_state_of_a_later_format_starts_afresh_and_cannot_be_upgraded():
    (params, state), new = RUN.go_on(*RUN.start(), SAVED_AFTER), RUN.start()[1]
    foreign = state._replace(format_version=state.format_version + 1)
    continued, renewed = RUN.go_on(params, foreign, 1)
    chex.assert_trees_all_close(continued, RUN.go_on(params, new, 1)[0])
    assert renewed.format_version == state.format_version
    with pytest.raises(ValueError, match="newer ttcg-jax"):
        upgrade_state(foreign, like=new)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_a_run_restored_with_orbax_goes_on_bit_for_bit(tmp_path):
    import orbax.checkpoint as ocp

    run = RUN.go_on(*RUN.start(), SAVED_AFTER)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", run)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", RUN.start())
    chex.assert_trees_all_equal(RUN.go_on(*restored, 5), RUN.go_on(*run, 5))


@pytest.mark.parametrize("name", ["small", "large", "classical", "direction_no_memory"])
def test_a_new_state_shares_no_buffer_so_it_can_be_donated(name):
    addresses = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves(OPTAX_RUNS[name].start())]
    assert len(set(addresses)) == len(addresses)
