import _thread
import json
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import sfem
from cases import BETA, LINEAR, ROOT, changed, written
from sfem import Command, Output, allow_command
from sfem.models.command.processes import Abandoned, side_by_side
from sfem.runtime.parallel import run_task
from sfem.study.case import open_case
from sfem.study.run import Study
from sfem.study.toml import parse_toml

PYTHON = [sys.executable, "-I", "-S"]
SOLVER = """
import os, sys, time
R, S = map(float, open("in.txt").read().split())
def log():
    with open(sys.argv[1], "a") as file:
        file.write(f"{os.getpid()} {R}\\n")
"""
ANSWER = "print('margin =', R - S)"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def case_with(folder, code=ANSWER, samples=16, **model):
    (folder / "solver.py").write_text(SOLVER + code)
    (folder / "in.txt").write_text("{{ R }} {{ S }}")
    model = {
        "type": "command",
        "command": [*PYTHON, "solver.py", str(folder / "log")],
        "templates": "in.txt",
    } | model
    return written(
        folder,
        changed(
            LINEAR,
            model=model,
            responses={"m": {"after": "margin"}},
            limit_states={"margin": {"g": "m"}},
            analyses={"a": {"method": "monte_carlo", "samples": samples}},
        ),
    )


def stored(folder):
    return json.loads((folder / "case-results" / "results.json").read_text("utf-8"))["analyses"][
        "a"
    ]


def logged(folder):
    return (
        [line.split() for line in (folder / "log").read_text().splitlines()]
        if (folder / "log").exists()
        else []
    )


def alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until_ended(runs):
    deadline = time.monotonic() + 60
    while any(alive(pid) for pid, _ in runs):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_program_gives_the_margins_of_its_formula_and_leaves_no_folder(tmp_path):
    variables = {"R": sfem.Normal(mean=10, std=1.5), "S": sfem.Normal(mean=5, std=2)}
    program = [*PYTHON, "-c", "import sys; print(float(sys.argv[1]) - float(input()))", "{{ R }}"]
    (tmp_path / "load").write_text("{{ twice / 2 }}")
    options = {
        "templates": "load",
        "stdin": "load",
        "definitions": {"twice": "2 * S"},
        "home": tmp_path,
    }
    model = Command(
        program,
        {"m": Output()},
        {"a": "m", "b": "m + S"},
        variables,
        folder=tmp_path / "r",
        **options,
    )
    u = np.random.default_rng(0).normal(size=(10, 2))
    np.testing.assert_allclose(
        model.components(u), sfem.Formula({"a": "R - S", "b": "R"}, variables).components(u)
    )
    assert [path.name for path in (tmp_path / "r" / "1").iterdir()] == ["finished"]


def test_auto_gives_a_parallel_system_to_active_learning_if_few_runs_are_allowed(tmp_path):
    variables = dict.fromkeys("RS", sfem.Normal(mean=2.0, std=1.0))
    program = [*PYTHON, "-c", "import sys; print(sys.argv[1])", "{{ R }}"]
    model = Command(
        program,
        {"m": Output()},
        {"a": "m", "b": "S"},
        variables,
        home=tmp_path,
        folder=tmp_path / "r",
    )
    result = sfem.auto(model, failure="a and b", max_runs=60, target_cov=0.1)
    assert result.details["chosen"] == "active_learning" and result.model_runs <= 60
    assert result.pf == pytest.approx(0.02275**2, rel=0.2)


def test_no_program_starts_without_the_flag_or_with_an_unknown_name(tmp_path, command):
    case = case_with(tmp_path, "log()")
    design = [
        "design",
        "variables.R.mean",
        "--between",
        5,
        15,
        "--beta",
        2,
        "--over",
        "variables.R.std=1,2",
    ]
    for words in (["run"], ["check"], ["sweep", "variables.R.mean=9,10"], design):
        code, printed = command(words[0], case, *words[1:])
        assert code == 2 and "--allow-command" in printed and "solver.py" in printed
    with pytest.raises(sfem.InputError, match="allow_command"):
        sfem.run(case)
    (tmp_path / "in.txt").write_text("{{ R }}\n{{ load }}")
    code, printed = command("run", case, "--allow-command")
    assert code == 2 and "in.txt: line 2: unknown name 'load'" in printed
    assert not logged(tmp_path) and not (tmp_path / "case-results").exists()


@pytest.mark.parametrize("given", ["python solver.py", ["solver", "<", "in.txt"], []])
def test_a_line_for_a_shell_is_refused(tmp_path, command, given):
    code, printed = command("run", case_with(tmp_path, command=given), "--allow-command")
    assert code == 2 and "model.command" in printed and "no shell" in printed


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("sys.exit('matrix is singular')", 'exit code 1. It said: "matrix is singular"'),
        ("print('margin = NaN'); sys.exit()", "'NaN' is not a number"),
        ("log(); time.sleep(600)", "time limit of 3 s"),
    ],
)
def test_a_failed_run_is_counted_and_shown_and_keeps_its_folder(tmp_path, command, fault, words):
    case = case_with(tmp_path, f"if R > 12:\n    {fault}\n{ANSWER}", timeout=3, on_error="fail")
    _, printed = command("run", case, "--allow-command", "--workers", 4)
    kept = list((tmp_path / "case-results" / "runs" / "1").glob("failed-*"))
    assert words in printed and 0 < stored(tmp_path)["invalid_samples"] == len(kept)
    assert all(float((folder / "in.txt").read_text().split()[0]) > 12 for folder in kept)
    assert not any(alive(pid) for pid, _ in logged(tmp_path))


def test_a_missing_program_is_counted_or_stops_the_analysis(tmp_path, command):
    case = case_with(tmp_path, command=["no-such-solver"])
    assert "'no-such-solver' was not found" in command("run", case, "--allow-command")[1]
    assert stored(tmp_path)["invalid_samples"] == 16 and stored(tmp_path)["pf_interval"] == [0, 1]
    code, _ = command("run", case, "--allow-command", "--set", "model.on_error=raise")
    assert code == 3 and "was not found" in stored(tmp_path)["status"]
    assert command("check", case, "--allow-command")[0] == 3


def test_as_many_runs_go_on_at_once_as_there_are_workers(tmp_path):
    """Each run waits until three have begun, so fewer at once would never end."""
    code = "log()\nwhile len(open(sys.argv[1]).readlines()) < 3: time.sleep(0.01)\n"
    code += "print('margin', sum(name.startswith('running') for name in os.listdir('..')))"
    case = case_with(tmp_path, code, timeout=60)
    with sfem.workers(3), allow_command(tmp_path / "runs"):
        found = sfem.run(case, overrides={"limit_states.margin.g": "3.5 - m"})["a"]
    assert (found.pf, found.invalid_samples) == (0, 0)


@posix
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_no_child_outlives_a_stopped_run_and_resuming_repeats_no_finished_run(
    tmp_path, command, how
):
    hang = (
        "if len(open(sys.argv[1]).readlines()) > 5 and not os.path.exists(sys.argv[1] + '-go'):\n"
    )
    hang += "    if not os.fork(): R = 'child'; log()\n    time.sleep(600)\n"
    case = case_with(tmp_path, f"log()\n{hang}{ANSWER}")
    arguments = [sys.executable, "-m", "sfem", "run", case, "--allow-command", "--workers", "2"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731 - a background job ignores it
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, preexec_fn=restore) as process:
        while sum(value == "child" for _, value in logged(tmp_path)) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(getattr(signal, how))
    before = logged(tmp_path)
    wait_until_ended(before)
    finished = len(before) - 2 * sum(
        value == "child" for _, value in before
    )  # a run that hangs logs twice
    (tmp_path / "log-go").touch()
    assert command("run", case, "--allow-command", "--resume")[0] == 0
    assert finished >= 3 and len(logged(tmp_path)) - len(before) == 16 - finished
    formula = sfem.run(changed(LINEAR, analyses={"a": {"method": "monte_carlo", "samples": 16}}))[
        "a"
    ]
    assert stored(tmp_path)["pf_interval"] == list(formula.pf_interval)


def test_no_program_starts_once_its_batch_is_abandoned():
    class Place:
        width = 1

        def abandoned(self):
            # As if the batch's own thread had not yet looked.
            return threading.get_ident() != caller

    started, caller = [], threading.get_ident()
    with pytest.raises(Abandoned):
        run_task(lambda *_: side_by_side([started.append] * 3), None, None, Place())
    assert not started


def test_a_changed_template_or_a_fresh_start_reuses_no_run(tmp_path):
    case = case_with(tmp_path, f"log()\n{ANSWER}", samples=2)
    for resume, template, runs in [(False, "", 2), (True, "", 2), (False, "", 4), (True, "\n", 6)]:
        (tmp_path / "in.txt").write_text("{{ R }} {{ S }}" + template)
        with allow_command(tmp_path / "runs", resume=resume):
            sfem.run(case)
        assert len(logged(tmp_path)) == runs


def test_a_response_can_be_observed(tmp_path):
    with allow_command():
        problem = Study(open_case(case_with(tmp_path))).problem
    assert problem.quantity("2 * m + S")([[1.0, 1.0]]) == pytest.approx([2 * (11.5 - 7) + 7])


def test_a_definition_reaches_the_template(tmp_path):
    case = case_with(tmp_path)
    (tmp_path / "in.txt").write_text("{{ R + extra }} {{ S }}")
    changes = {"definitions.extra": 2.5, "analyses.a": {"method": "mean_value"}}
    with allow_command():
        found = sfem.run(case, overrides=changes)
    assert found["a"].responses["m"] == pytest.approx(2.5 * BETA + 2.5) and not found.warnings


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_calculix_gives_the_settlements_and_the_pf_of_sfems_own_elements():
    with allow_command():
        outside = Study(open_case(ROOT / "cases" / "calculix.toml")).problem.limit_state
    case = parse_toml((ROOT / "cases" / "calculix.toml").read_text("utf-8"))
    own = {key: case[key] for key in ("fields", "variables")} | {
        "model": {"type": "plane_strain", "mesh": ROOT / "cases" / "calculix" / "mesh.inp"},
        "materials": {"soil": {"young": "E", "poisson": 0.3}},
        "supports": {
            "base": {"on": "BASE", "fix": ["x", "y"]},
            "sides": {"where": "x == 0 or x == 8", "fix": "x"},
        },
        "loads": {"strip": {"where": "y == 4 and x <= 2", "pressure": "q"}},
        "limit_states": {
            "settlement": {"on": "STRIP", "response": "displacement_y", "min": -0.045}
        },
    }
    u = 2 * np.random.default_rng(0).normal(size=(8, outside.dimension))
    inside = Study(open_case(own)).problem.limit_state
    np.testing.assert_allclose(
        outside._responses(u)["uy"][0], inside._responses(u)["settlement"][0], rtol=1e-6
    )
    learnt, direct = sfem.active_learning(outside), sfem.auto(inside, target_cov=0.02)
    assert (
        learnt.pf == pytest.approx(direct.pf, rel=0.1)
        and learnt.model_runs < 120
        and not learnt.warnings
    )


def test_a_field_reaches_each_element_under_the_decks_own_number(tmp_path):
    nodes = "*NODE\n1,0,0\n2,1,0\n3,2,0\n4,3,0\n5,0,1\n6,1,1\n7,2,1\n8,3,1\n"
    cells = (
        "*ELEMENT,TYPE=CPS4\n70,3,4,8,7\n*ELEMENT,TYPE=CPS3\n5,2,3,7\n9,2,7,6\n"
        "*ELEMENT,TYPE=CPS4\n12,1,2,6,5\n"
    )
    (tmp_path / "mesh.inp").write_text(nodes + cells)
    (tmp_path / "in").write_text("{{ for each cell }}\nE{{ cell }} {{ E }}\n{{ end }}", "utf-16")
    field = sfem.RandomField(sfem.Normal(mean="100 + 60 * x", std=1), sfem.Exponential(length=5))
    responses = {name: Output(after=name) for name in ("E70", "E5", "E9", "E12")}
    options = {
        "templates": "in",
        "home": tmp_path,
        "fields": {"E": field},
        "cells": tmp_path / "mesh.inp",
    }
    model = Command(
        [*PYTHON, "-c", "print(open('in').read())"], responses, {n: n for n in responses}, **options
    )
    assert model.components(np.zeros(model.dimension))[0] == pytest.approx([250, 200, 180, 130])


@pytest.mark.filterwarnings("ignore")  # Dask's own
def test_on_a_cluster_the_first_fault_comes_back_and_ctrl_c_ends_the_runs(tmp_path):
    distributed = pytest.importorskip("distributed")
    code = f"if R > 12: sys.exit('singular')\nif R < 0: log(); time.sleep(600)\n{ANSWER}"
    case = case_with(tmp_path, code)
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }

    def interrupt_once_it_hangs():
        while not logged(tmp_path):
            time.sleep(0.02)
        _thread.interrupt_main(signal.SIGTERM)

    with (
        distributed.LocalCluster(processes=False, protocol="tcp://", **options) as cluster,
        allow_command(tmp_path),
    ):
        with sfem.workers(scheduler=cluster.scheduler_address):
            assert "singular" in " ".join(sfem.run(case)["a"].warnings)
        handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        threading.Thread(target=interrupt_once_it_hangs, daemon=True).start()
        with pytest.raises(KeyboardInterrupt), sfem.workers(scheduler=cluster.scheduler_address):
            sfem.run(case, overrides={"variables.R.mean": -10})
        signal.signal(signal.SIGTERM, handler)
        wait_until_ended(logged(tmp_path))
