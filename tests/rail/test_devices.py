"""One device, four devices and two processes, on counts that do not divide evenly."""

import json
import os
import socket
import subprocess
import sys

import pytest

from tests.rail.test_network import written

QUICK = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
FOUR_DEVICES = QUICK | {"JAX_NUM_CPU_DEVICES": "4"}


def start(*arguments, env=QUICK):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=env
    )


def finish(process):
    try:
        return process.communicate(timeout=300)
    finally:
        process.kill()


def two_processes(*arguments_by_rank):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = "--coordinator", address, "--processes", 2, "--rank"
    return [
        start("-m", "jaxgdm", *arguments, *cluster, rank)
        for rank, arguments in enumerate(arguments_by_rank)
    ]


def test_a_network_costs_the_same_however_it_is_spread(tmp_path):
    arguments = "evaluate", written(tmp_path), "--json"
    processes = [start("-m", "jaxgdm", *arguments, env=env) for env in (QUICK, FOUR_DEVICES)]
    one, four, first, second = (finish(p) for p in processes + two_processes(arguments, arguments))
    assert second[0] == "", second
    for spread in (four, first):
        assert spread[0], spread[1]
        for key in ("mean_cost", "breaks_per_year", "final_welds", "budget_by_year"):
            assert json.loads(spread[0])[key] == pytest.approx(json.loads(one[0])[key], rel=1e-12)


def test_likelihoods_and_gradients_are_sharded_with_no_change_to_the_code():
    code = """
import jax, numpy as np, jaxgdm as gdm
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
model = gdm.DurationModel(
    states=["a", "b"], transition=[[0.2, 0.8], [1, 0]], sojourn=random.dirichlet(np.ones(20), 2)
)
seen = random.uniform(0.1, 1, (1001, 9, 2))
def gradient(kernel):
    def total(model):
        values = gdm.log_likelihood(model, seen, kernel=kernel)
        return values.sum(), values
    return jax.jit(jax.grad(total, has_aux=True))
assert "all_gather" in gradient("auto").lower(model).as_text()
for ours, plain in zip(*(jax.tree.leaves(gradient(k)(model)) for k in ("auto", "plain"))):
    np.testing.assert_allclose(ours, plain, rtol=1e-10)
"""
    process = start("-c", code, env=FOUR_DEVICES)
    errors = finish(process)[1]
    assert process.returncode == 0, errors


def test_when_a_process_dies_the_other_says_so_and_writes_nothing(tmp_path):
    arguments = "plan", written(tmp_path), "--out", tmp_path / "out"
    first, second = two_processes(arguments, arguments)
    assert any("Evaluating" in line for line in second.stderr)
    second.kill()
    errors = finish(first)[1]
    finish(second)
    assert first.returncode != 0 and "Traceback" not in errors
    assert "another process has stopped" in errors or "detected fatal errors" in errors
    assert not (tmp_path / "out").exists()
