import csv
import unicodedata

import pytest

from sfem.basics.errors import InputError
from sfem.basics.files import decode, file_stem, read_text, replacing, write_csv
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
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_text_in_a_csv_is_no_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", ["@name", "b", "c", "d"], [["=1+1", -2.5, None, 'a,"b"']])
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'@name", "b", "c", "d"], ["'=1+1", "-2.5", "", 'a,"b"']]


def test_a_name_cannot_leave_its_folder():
    assert file_stem("../../a b/c") == "a_b_c"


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
