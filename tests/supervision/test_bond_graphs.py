import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import jaxgdm as gdm
from jaxgdm.supervision import BondGraph, Element, Relations

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


def graph(bonds, parameters=None, **elements):
    """Elements are written as "kind value"."""
    built = {k: Element(*v.split(" ", 1)) if isinstance(v, str) else v for k, v in elements.items()}
    return BondGraph(built, bonds.split(","), parameters=parameters)


def switched_tank():
    return graph(
        "Sf1->tank->m->pipe->R1, tank->C1, tank->De1, pipe->Df1",
        {"C": 2, "R": 5},
        Sf1="Sf q",
        tank="0",
        C1="C C",
        De1="De p",
        m="switch u",
        pipe="1",
        R1="R R",
        Df1="Df out",
    )


def test_the_switched_tank_gives_the_published_relations():
    derived = switched_tank().relations()
    formulas = {"r1": "q - u * out - C * der(p)", "r2": "out - u * p / R"}
    assert derived.spans(Relations(formulas, parameters=derived.parameters))
    assert not derived.spans(Relations({"wrong": "q - C * der(p)"}, parameters=derived.parameters))


def test_the_switched_tanks_critical_scenarios():
    causal = switched_tank().causal_graph()
    assert causal.causes("De1", 1) == {"C1": -1, "Sf1": 1, "m": -1, "R1": 1}
    assert causal.causes("De1", -1) == {"C1": 1, "Sf1": -1, "m": 1, "R1": -1}
    assert "R1" not in causal.causes("De1", 1, off=["m"])
    effects = causal.effects("R1", 1)
    assert (effects["Df1"], effects["De1"]) == ((0, -1), (1, 1))


@pytest.mark.parametrize("sensed", ["iw", "i", "w"])
def test_a_geared_motors_relations_vanish_on_its_simulation_and_see_a_fault(sensed):
    p = {"R": 1.5, "L": 0.8, "k": 0.7, "n": 2.0, "J": 1.2, "b": 0.4}
    sensors = {"i": ("coil->Di", {"Di": "Df i"}), "w": ("shaft->Dw", {"Dw": "Df w"})}
    motor = graph(
        "U->coil->K->N->shaft->Jm, shaft->B, coil->Ra, coil->La,"
        + ",".join(sensors[s][0] for s in sensed),
        p,
        U="Se u",
        coil="1",
        Ra="R R",
        La="I L",
        K="GY k",
        N="TF 1 / n",
        shaft="1",
        Jm="I J",
        B=Element("R", effort="b * f * abs(f)"),
        **{k: v for s in sensed for k, v in sensors[s][1].items()},
    )
    relations, times = motor.relations(), np.linspace(0, 3, 1501)
    assert len(relations.formulas) == len(sensed)

    def largest(b):
        def slopes(t, y):
            i, w = y
            return (3 + np.sin(t) - 1.5 * i - 1.4 * w) / 0.8, (1.4 * i - b * w * abs(w)) / 1.2

        i, w = integrate.solve_ivp(slopes, (0, 3), [0, 0.5], t_eval=times, rtol=1e-11, atol=1e-12).y
        found = relations({"u": 3 + np.sin(times), "i": i, "w": w}, times)
        return abs(np.asarray(found)[2:-2]).max(0)

    assert largest(0.4).max() < 1e-4
    assert_array_equal(
        largest(0.6) > 0.01, [r in motor.signatures().signature("B") for r in relations.formulas]
    )


@settings(max_examples=5)
@given(sensed=st.sets(st.integers(1, 3)))
def test_a_ladder_of_tanks_has_a_relation_for_each_sensor(sensed):
    """Under a growing exponential every signal is a multiple of it, which a linear solve gives."""
    sensed, r, c = {0} | sensed, [1.0, 2.5, 0.7, 1.9], [0.5, 1.5, 2.0, 0.8]
    elements, bonds = {"pump": "Sf q", "out": "Se 0"}, ["pump->t0", "j3->out"]
    for k in range(4):
        elements |= {f"t{k}": "0", f"j{k}": "1", f"C{k}": f"C {c[k]}", f"R{k}": f"R {r[k]}"}
        bonds += [f"t{k}->j{k}->R{k}", f"t{k}->C{k}", *[f"j{k}->t{k + 1}"] * (k < 3)]
    elements |= {f"D{k}": f"De p{k}" for k in sensed}
    relations = graph(",".join(bonds + [f"t{k}->D{k}" for k in sensed]), **elements).relations()
    assert len(relations.formulas) == len(sensed)
    drops, times = np.eye(4) - np.eye(4, k=1), np.linspace(0, 1, 51)
    heights = np.linalg.solve(
        0.1 * np.diag(c) + drops.T @ np.diag(1 / np.array(r)) @ drops, np.eye(4)[0]
    )
    signals = {"q": np.exp(0.1 * times)} | {
        f"p{k}": heights[k] * np.exp(0.1 * times) for k in sensed
    }
    assert_allclose(relations(signals, times)[4:-4], 0, atol=1e-5)


def test_a_loop_and_a_conflict_name_their_elements():
    loop = graph(
        "S->t->j->a, j->b, t->c, t->D", S="Se u", t="0", j="1", a="R 2", b="R 3", c="C 1", D="De p"
    )
    with pytest.raises(gdm.InputError, match="algebraic loop runs through a, b, j"):
        loop.relations()
    conflict = graph("S->t->a, T->t, t->D", S="Se u", T="Se v", t="0", a="R 2", D="De p")
    with pytest.raises(gdm.InputError, match=r"causal conflict between (S, T|T, S), t"):
        conflict.relations()


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(gdm.InputError, match=r"pip install 'jaxgdm\[bondgraph\]'"):
        switched_tank().relations()


def test_formulas_over_time_and_their_gradient():
    formulas = {
        "a": "integral(x)",
        "b": "onoff(x, 1, 3)",
        "c": "-x^2 / der(y)",
        "d": "k * ssqrt(x)",
    }
    relations = Relations(formulas, parameters={"k": 2}, valid={"c": "x > 0"})
    signals, times = {"x": [0, 2, 4, 2], "y": [0, 2, 6, 8]}, [0, 1, 3, 4]
    expected = [[0, 1, 7, 10], [1, 1, 0, 0], [np.nan, -2, -8, -2], [0, 8**0.5, 4, 8**0.5]]
    assert_allclose(relations(signals, times).T, expected)
    slope = jax.grad(lambda r: r(signals, times)[2, 3])(relations)
    assert_allclose(slope.parameters["k"], 2)


@pytest.mark.parametrize(
    "formula",
    [
        *("open('x')", "x.real", "x[0]", "(lambda: 1)()", "[x for x in y]", "'x'", "x if y else z"),
        *("abs(x=1)", "min(x)", "x < y < z", "x +", "x # y", "9**9**9**9", "1/0", "-" * 5000 + "x"),
    ],
    ids=lambda formula: formula[:20],
)
def test_only_the_allowed_operations_are_taken(formula):
    with pytest.raises(gdm.InputError, match=r"^r1: "):
        Relations({"r1": formula})
    with pytest.raises(gdm.InputError, match=r"^value: "):
        Element("R", formula)
