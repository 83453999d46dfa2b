"""What a picture must not hide."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch
from scipy import stats

import seqdesign as sd
from tests.helpers import cheap, flat, model_file, plane, standard

G = sd.Failure("g")


def drawn(plot, *args, **options):
    ax = plot(*args, ax=Figure(figsize=(6.4, 4), layout="constrained").subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def tangle(seed):
    rng, model = np.random.default_rng(seed), standard("a", "a_rather_long_name", "c")
    for i in range(9):
        parents = rng.choice(list(model.graph), rng.integers(1, 4), replace=False).tolist()
        model.function("f" * rng.integers(1, 14) + str(i), lambda *x: sum(x), inputs=parents)
    return model


@pytest.mark.parametrize("model", [model_file("pipeline")["model"], *map(tangle, range(3))])
def test_no_edge_passes_through_a_node_and_each_name_fits_its_box(model):
    ax = drawn(sd.plot.graph, model)
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, FancyBboxPatch)]
    edges = [p.get_path() for p in ax.patches if isinstance(p, PathPatch)]
    assert (len(boxes), len(edges)) == (len(model.graph), len(model.graph.edges))
    along = [piece(np.linspace(0, 1, 30)) for edge in edges for piece, _ in edge.iter_bezier()]
    points = ax.transData.transform(np.vstack(along))
    assert not any(box.padded(-1).count_contains(points) for box in boxes)
    for box, text in zip(boxes, ax.texts, strict=True):
        assert text.get_window_extent().width < box.width


@pytest.mark.parametrize("weight", [0.002, 0.05, 0.2, 0.8])
def test_the_labels_of_a_distribution_do_not_overlap(weight):
    estimate = sd.estimate(cheap(lambda a, p: 3.7 - a - weight * p), G)
    ax = drawn(sd.plot.distribution, estimate)
    low, high = ax.get_xlim()
    labels = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) > 1
    assert not any(a.padded(4).overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.fixture(scope="module")
def campaign():
    model = flat(lambda a, b, c: plane(a, b) + 0.5 * np.sin(2 * a) + 0.1 * c, "abc")
    campaign = sd.Campaign(model, G)
    campaign.run(sd.Budget(16))
    return campaign


def test_convergence_shows_the_whole_band(campaign):
    bottom, top = drawn(sd.plot.convergence, campaign).get_ylim()
    ends = np.ravel([row["interval"] for row in campaign.history])
    assert ends.max() < top < 2 * ends.max() and bottom < ends[ends > 1e-8].min()


def test_a_slice_of_a_surrogate_says_where_the_other_inputs_are(campaign):
    label = drawn(sd.plot.surrogate, campaign, "g", inputs=["a", "c"]).get_xlabel()
    assert float(label.split("b=")[1]) == pytest.approx(2, abs=0.6)


def test_importance_is_drawn_with_its_sign():
    model = cheap(lambda a, b: 3 + 0.6 * a - 0.8 * b, "ab", "")
    ax = drawn(sd.plot.design_points, sd.estimate(model, G))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([-0.8, 0.6], abs=0.01)
    ax = drawn(sd.plot.sobol_indices, sd.sobol_indices(model, "g"))
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.64, 0.36] * 2, abs=0.01)


def test_a_posterior_from_samples_is_drawn_without_their_scatter():
    model = cheap(lambda a, p, q: a + p + q, "a", "pq")
    model.function("bent", lambda p, q: p + q + 1e-6 * q**2)  # so that it is not solved exactly
    model.measurement("gauge", of="bent", noise_std=1)
    ax = drawn(sd.plot.posterior, model.condition("gauge", 1.5), "p")
    x, density = ax.collections[1].get_paths()[0].vertices.T
    exact = stats.norm.pdf(x, 0.5, (2 / 3) ** 0.5)
    assert np.abs(density - exact)[density > 0].max() < 0.03 * exact.max()
