import math
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import special

import seqdesign as sd
from tests.helpers import flat, model_file, standard

UNIT = sd.Normal(mean=0, std=1)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m: m.function("g", lambda laod: laod), "'g' depends on 'laod'.*mean 'load'"),
        (lambda m: m.random("load", UNIT), "already a node called 'load'"),
        (lambda m: m.function("g", lambda g: g), "'g' cannot be its own parent"),
        (lambda m: m.random("x", 3.0), "Node 'x'.*no distribution"),
        (lambda m: m.function("g", lambda a, b: a, inputs=["load"]), "'g' cannot take"),
        (lambda m: m.surrogate("g", inputs=["load"], cost=0), "Node 'g': cost"),
        (
            lambda m: m.surrogate("g", inputs=["load"], bounds={"load": (1, 0)}),
            "Node 'g'.*low < high",
        ),
        (lambda m: m.measurement("test", of="load"), "Node 'test'.*no parameter"),
        (lambda m: m.condition("load", 1.0), "'load' is a random node"),
    ],
)
def test_bad_declarations_name_the_node(declare, message):
    with pytest.raises(ValueError, match=message):
        declare(standard("load"))


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda a: torch.sqrt(a), "'g' is NaN at a=-"),
        (lambda a: math.sqrt(a), "'g' is NaN at a=-"),
        (lambda a: a.sum(), "'g' returned shape"),
        (lambda a: {}[1], "'g' could not be evaluated. KeyError"),
    ],
)
def test_bad_functions_name_the_node(f, message):
    model = standard("a")
    model.function("g", f)
    with pytest.raises(ValueError, match=message):
        sd.Campaign(model, sd.Failure("g"))


def test_an_impossible_conditional_distribution_names_the_node():
    model = standard("a")
    model.random("b", lambda a: sd.Normal(mean=0, std=a))
    with pytest.raises(ValueError, match="'b': Normal: std must be positive"):
        model.sample(100)


def in_place(a, b):
    a *= 2
    return torch.erf(a / 2) * b


@pytest.mark.parametrize(
    "f",
    [
        lambda a, b: torch.erf(a) * b,
        lambda a, b: special.erf(a) * np.array(b),
        lambda a, b: math.erf(a) * b,
        in_place,
    ],
)
def test_torch_numpy_and_scalar_functions_agree_with_gradients(f):
    model = standard("a", "b")
    model.function("g", f)
    u = torch.tensor([[0.3, 2.0], [-1.0, 0.5]], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(model.evaluate(u)["g"].sum(), u)
    (expected,) = torch.autograd.grad((torch.erf(u[:, 0]) * u[:, 1]).sum(), u)
    assert torch.allclose(gradient, expected, atol=1e-6)


def test_gradients_reach_a_modules_weights():
    model, layer = standard("a", "b"), torch.nn.Linear(2, 1)
    model.function("g", layer, inputs=["a", "b"])
    model.evaluate(np.array([[1.0, 2.0], [3.0, 5.0]]))["g"].sum().backward()
    assert layer.weight.grad.tolist() == [[4.0, 7.0]]
    assert layer.training and layer.weight.dtype == torch.float32


def test_networkx_round_trip_and_cycles():
    model = model_file("pipeline")["model"]
    model.correlate(["t", "s"], 0.3)
    again = sd.Model.from_networkx(model.graph)
    assert repr(again) == repr(model) and set(again.graph.edges) == set(model.graph.edges)
    with pytest.raises(ValueError, match="cycle, 'a' -> 'b' -> 'a'"):
        sd.Model.from_networkx(nx.DiGraph([("a", "b"), ("b", "a")]))


def test_a_graphs_parents_follow_the_argument_names():
    graph = nx.DiGraph([("b", "g"), ("a", "g")])
    nx.set_node_attributes(graph, {k: {"kind": "random", "distribution": UNIT} for k in "ab"})
    graph.nodes["g"].update(kind="function", f=lambda a, b: a - b)
    drawn = sd.Model.from_networkx(graph).sample(5)
    assert drawn["g"] == pytest.approx(drawn["a"] - drawn["b"])


def test_normal_updates_are_conjugate_and_leave_the_original_alone():
    prior = model_file("pipeline")["model"]
    model = prior.condition("burst_test", [1.1, 0.95, 1.2]).condition("inspection_fine", 0.31)
    bias, depth = model.posterior("bias"), model.posterior("depth")
    assert [bias.mean, bias.std] == pytest.approx([4.25 / 4, 0.05])
    precision = 0.15**-2 + 0.02**-2
    assert depth.mean == pytest.approx((0.5 / 0.15**2 + 0.31 / 0.02**2) / precision)
    assert prior.posterior("bias").std == pytest.approx(0.1)


def test_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="limit is 2,000"):
        flat(None, "a").condition("g", np.arange(2001), at={"a": np.arange(2001)})
    with pytest.raises(ValueError, match="limit is 200"):
        standard(*(f"x{i}" for i in range(201)))


def test_use_changes_no_global_state():
    script = """
import numpy, torch
def state():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
            torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(),
            torch.distributions.Distribution._validate_args)
before = state()
import seqdesign as sd
model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.surrogate("g", lambda a: 2 - a)
sd.Campaign(model, sd.Failure("g")).run()
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
