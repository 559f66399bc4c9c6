import csv
import unicodedata

import pytest

from sfem.basics.errors import InputError
from sfem.basics.files import decode, file_stem, read_text, replacing, write_csv
from sfem.runtime import memory
from sfem.runtime.memory import require_memory
from sfem.study.toml import parse_toml_file

TEXT = 'title = "Béton – armé"\nvalue = 1\n'


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


def test_accents_are_composed():
    assert decode(unicodedata.normalize("NFD", TEXT).encode()) == TEXT


def test_a_missing_or_oversize_file_is_named(tmp_path):
    (tmp_path / "big").write_text("12345")
    for name, cause in {"none": "no such file", "big": "limit", ".": "not a file"}.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name, 4)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), replacing(path) as scratch:
        scratch.write_text("ne")
        raise OSError("full")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_text_in_a_csv_is_no_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", ["@name", "b", "c", "d"], [["=1+1", -2.5, None, 'a,"b"']])
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'@name", "b", "c", "d"], ["'=1+1", "-2.5", "", 'a,"b"']]


def test_a_name_cannot_leave_its_folder():
    assert file_stem("../../a b/c") == "a_b_c"


def test_too_much_memory_is_refused():
    with pytest.raises(InputError, match="the factor needs about"):
        require_memory(1e18, "the factor")


@pytest.mark.parametrize(
    "files",
    [
        {
            "self": "0::/slurm/job/step",
            "slurm/job/memory.max": "8000000000",
            "slurm/job/cpu.max": "150000 100000",
        }
        | {"slurm/job/step/memory.max": "max", "slurm/job/step/cpu.max": "max 100000"},
        {
            "self": "5:memory:/job\n3:cpu,cpuacct:/docker/1",
            "memory/job/memory.limit_in_bytes": "8000000000",
        }
        | {"cpu,cpuacct/cpu.cfs_quota_us": "75000", "cpu,cpuacct/cpu.cfs_period_us": "50000"},
    ],
    ids=["v2", "v1"],
)
def test_the_limits_of_any_enclosing_control_group_count(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MOUNT", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(
        memory.psutil, "virtual_memory", lambda: type("Host", (), {"available": 10**12})
    )
    assert 1e9 < memory.available_memory() < 8e9
    assert memory.cpu_quota.__wrapped__() == 1.5


@pytest.mark.parametrize(
    ("title", "encoding"), [("表示", "cp932"), ("功能", "big5"), ("予算表", "cp932")]
)
def test_a_second_byte_that_is_a_backslash_is_blamed_on_the_code_page(monkeypatch, title, encoding):
    monkeypatch.setattr("locale.getencoding", lambda: "UTF-8")
    with pytest.raises(InputError, match=r"line 1: .*code page"):
        parse_toml_file(f'title = "{title}"\n'.encode(encoding))


def test_katakana_is_doubted_and_western_text_is_not(monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "UTF-8")
    assert parse_toml_file("title = 'テスト'".encode("cp932"))[1]
    assert not parse_toml_file(TEXT.encode("cp1252"))[1]
