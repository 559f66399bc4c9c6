import shutil
import sys
import threading

import pytest

import sfem
from cases import ROOT
from sfem.models.command import processes

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")


def program(home, command, **options):
    """A model whose margin at the mean is 5, if the program prints R."""
    variables = {"R": sfem.Normal(mean=5, std=1)}
    options = {"home": home, "folder": home / "runs", "on_error": "raise"} | options
    return sfem.Command(command, {"u": sfem.Output()}, "u", variables, **options)


def margin(model):
    return model.components([[0.0]])[0, 0]


def write(path, text, mode=0o644):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())
    path.chmod(mode)


@pytest.mark.parametrize("template", ["deck/in.txt", "deck/in.txt.template"])
@pytest.mark.parametrize(
    "word", ["./in.txt", "deck/in.txt", "./deck/../deck/in.txt", "HOME/deck/in.txt"]
)
def test_an_argument_that_names_a_template_gets_the_filled_file(tmp_path, template, word):
    write(tmp_path / "in.txt", "stale")
    write(tmp_path / template, "{{ R }}")
    command = ["cat", word.replace("HOME", str(tmp_path))]
    assert margin(program(tmp_path, command, templates=template, files="deck")) == 5


def test_the_value_of_an_option_may_name_a_template(tmp_path):
    write(tmp_path / "deck" / "in.txt", "{{ R }}")
    assert margin(program(tmp_path, ["dd", "if=deck/in.txt"], templates="deck/in.txt")) == 5


@pytest.mark.parametrize("command", [["nice", "./solve.sh"], ["./solve.sh"]])
@pytest.mark.parametrize("key", [None, "files", "templates"])
def test_a_script_keeps_its_permission_to_run(tmp_path, command, key):
    value = "{{ R }}" if key == "templates" else "$1"
    write(tmp_path / "solve.sh", f"#!/bin/sh\necho {value}\n", 0o755)
    options = {key: "solve.sh"} if key else {}
    assert margin(program(tmp_path, [*command, "{{ R }}"], **options)) == 5


def test_an_old_output_that_an_argument_names_is_not_copied(tmp_path):
    write(tmp_path / "out.txt", "7")
    variables = {"R": sfem.Normal(mean=5, std=1)}
    options = {"home": tmp_path, "folder": tmp_path / "runs", "on_error": "raise"}
    model = sfem.Command(
        ["true", "./out.txt", "{{ R }}"], {"u": sfem.Output("out.txt")}, "u", variables, **options
    )
    with pytest.raises(sfem.AnalysisError, match="no such file"):
        margin(model)


def test_a_parent_folder_is_copied_inside_the_run(tmp_path):
    write(tmp_path / "project" / "notes.txt", "5")
    home = tmp_path / "project" / "case"
    home.mkdir()
    command = ["sh", "-c", "cat project/notes.txt", "{{ R }}"]
    assert margin(program(home, command, files="..", folder=tmp_path / "runs")) == 5
    assert [path.name for path in (tmp_path / "runs" / "1").iterdir()] == ["finished"]


@pytest.mark.parametrize(
    ("first_line", "cause"),
    [
        ("/bin/sh\r", "Windows line ends"),
        ("/usr/bin/env sh\r", "Windows line ends"),
        ("/no/such", "'/no/such'"),
    ],
)
def test_a_missing_interpreter_is_named(tmp_path, first_line, cause):
    write(tmp_path / "solve.sh", f"#!{first_line}\necho $1\n", 0o755)
    with pytest.raises(sfem.AnalysisError, match=cause):
        margin(program(tmp_path, ["./solve.sh", "{{ R }}"]))


@pytest.mark.parametrize("place", ["", ">&2", "> job.msg"])
def test_error_text_fails_a_run_that_ends_with_code_0(tmp_path, place):
    write(tmp_path / "deck", "a comment: diverged")
    command = ["sh", "-c", "echo 'Solve Did  NOT Converge!' " + place + "; echo {{ R }}"]
    with pytest.raises(sfem.AnalysisError, match="Solve Did NOT Converge!"):
        margin(program(tmp_path, command, error_text=["diverged", "did not converge"]))
    assert margin(program(tmp_path, command, error_text="diverged", files="deck")) == 5


@pytest.mark.parametrize(
    ("line", "error_text", "warns"),
    [
        ("*** ERROR: singular matrix", None, True),
        ("step 3 failed to converge", None, True),
        ("*** ERROR: singular matrix", [], False),
        ("Error norm = 1e-9", None, False),
        ("0 errors", None, False),
    ],
)
def test_an_error_in_a_run_that_passed_is_quoted_even_after_resuming(
    tmp_path, line, error_text, warns
):
    command = ["sh", "-c", f"echo '{line}' >&2; echo " + "{{ R }}"]
    for resume in (False, True):
        model = program(tmp_path, command, error_text=error_text, resume=resume)
        assert margin(model) == 5
        assert any(line in warning for warning in model.warnings) == warns


@pytest.mark.parametrize(
    ("end", "recorded"), [("kill $$", 0), ("exit 143", 0), ("kill -9 $$", 0), ("exit 1", 1)]
)
def test_a_run_that_was_stopped_from_outside_is_not_recorded(tmp_path, monkeypatch, end, recorded):
    monkeypatch.setattr(processes, "_STOP_SECONDS", 0)
    with pytest.raises(sfem.AnalysisError):
        margin(program(tmp_path, ["sh", "-c", end, "{{ R }}"]))
    assert len(list(tmp_path.glob("runs/1/finished/*"))) == recorded


@pytest.mark.parametrize("end", ["kill $$", "exit 1", "exit 0"])
def test_a_run_that_hears_of_a_stop_before_sfem_is_abandoned(tmp_path, monkeypatch, end):
    monkeypatch.setattr(processes, "_STOP_SECONDS", 600)
    launcher = processes.Launcher()
    launcher._guardian.terminate()
    launcher._guardian.wait()
    threading.Timer(0.2, launcher.stopped.set).start()
    with pytest.raises(processes.Abandoned):
        launcher.run(["sh", "-c", end], tmp_path, (None, None, None), None)
    launcher.close()


@pytest.mark.parametrize("stored", ["format-1.json", "format-2.json"])
def test_a_stored_run_is_found_under_its_key_and_not_repeated(tmp_path, monkeypatch, stored):
    write(tmp_path / "in.txt", "{{ R }}")
    write(tmp_path / "mesh.txt", "mesh")
    finished = tmp_path / "runs" / "1" / "finished"
    finished.mkdir(parents=True)
    shutil.copy(
        ROOT / "tests/stored/finished-runs" / stored,
        finished / "1fa7fe76b4a1b699d52212db49cdd6bd.json",
    )
    monkeypatch.setattr(processes.Launcher, "run", lambda *_: pytest.fail("the run was repeated"))
    assert (
        margin(
            program(tmp_path, ["cat", "in.txt"], templates="in.txt", files="mesh.txt", resume=True)
        )
        == 5
    )
