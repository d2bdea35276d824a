"""Pictures and labels explain themselves."""

import io
import types

import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest

from ttcg_jax import BatchResult, Status, SweepResult, methods
from ttcg_jax._plots import performance_profile


@pytest.fixture
def ax():
    return matplotlib.figure.Figure(layout="constrained").subplots()


def results(statuses, values=0.0):
    status = np.array(statuses)
    fields = {"nit": 1, "nfev": 2, "fun": values, "grad_norm": 0.0}
    fields = {name: np.broadcast_to(value, status.shape) for name, value in fields.items()}
    return types.SimpleNamespace(status=status, success=status == Status.CONVERGED, **fields)


def swept(values, statuses):
    return SweepResult(results(statuses), None, (np.array(values),), ("phi1",))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("width", [1, 2e-3, 1e-9])
def test_ticks_differ_and_do_not_overlap(ax, width):
    values = np.linspace(0.3, 0.3 + width, 11)
    swept(values, [Status.CONVERGED] * 11).plot(ax).figure.draw_without_rendering()
    ticks = ax.get_xticklabels()
    shown = [float(tick.get_text()) for tick in ticks]
    np.testing.assert_allclose(shown, values[ax.get_xticks()], rtol=0, atol=width / 20)
    assert len(set(shown)) == len(shown) > 2
    boxes = [tick.get_window_extent() for tick in ticks]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_map_of_failures_gives_the_reasons_and_the_cure(ax):
    swept([0, 1, 2], [Status.UNBOUNDED, Status.MAX_ITER, Status.MAX_ITER]).plot(ax)
    assert legend(ax) == ["2 failed: MAX_ITER", "1 failed: UNBOUNDED"]
    assert [marks.get_offsets()[:, 0].tolist() for marks in ax.collections] == [[1, 2], [0]]
    assert ax.get_legend().get_title().get_text().endswith("Raise max_iter.")


def test_a_cell_of_many_solves_counts_its_failures(ax):
    swept([0, 1], [[0, 0, 0], [0, Status.MAX_ITER, Status.UNBOUNDED]]).plot(ax)
    assert [(text.get_position(), text.get_text()) for text in ax.texts] == [((1, 0), "2")]
    assert legend(ax) == ["1 failed: MAX_ITER", "1 failed: UNBOUNDED", "best"]
    assert not ax.get_legend().get_title().get_text()


def test_a_batch_ranks_its_values_by_status(ax):
    statuses = [Status.MAX_ITER, Status.NOT_FINITE_AT_START, Status.CONVERGED, Status.CONVERGED]
    BatchResult(results(statuses, [2.0, np.nan, 3.0, 1e-9])).plot(ax)
    converged, capped, _, lost = (marks.get_offsets().tolist() for marks in ax.collections)
    assert (converged, capped, lost) == ([[3, 3.0], [1, 1e-9]], [[2, 2.0]], [[4, 1]])
    assert legend(ax)[:2] == ["CONVERGED (2)", "MAX_ITER (1)"] and "not finite" in legend(ax)[2]
    assert ax.get_yscale() == "log"


def test_any_label_is_in_the_legend_and_can_be_drawn(ax):
    labels = ["_base", "$a^$", r"$\phi_1$", ""]
    ax.axvline(2, label="the user's own")
    performance_profile({label: [1.0] for label in labels}, title="", ax=ax)
    assert legend(ax) == ["the user's own", *labels]
    assert ax.get_legend().get_texts()[3].get_parse_math()
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize("number", [0.1, np.float32(0.1), np.array(0.1), jnp.float32(0.1)])
def test_a_method_shows_plain_numbers(number):
    assert repr(methods.jameel_abdullah(number)) == "jameel_abdullah(phi1=0.1, phi2=0.4, beta='fr')"
