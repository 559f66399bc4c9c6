"""Fixtures of the readers' tests."""

import pytest


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("soundings")

    def save(content, name="cpt.txt", encoding="utf-8"):
        (folder / name).write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return folder / name

    return save
