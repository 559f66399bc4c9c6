import json

import pytest

from sfem.models.command.workspace import Workspace


@pytest.mark.parametrize(("code", "kept"), [(143, False), (1, True)])
def test_a_stopped_run_in_format_1_is_repeated(tmp_path, code, kept):
    fault = f"'sh' ended with exit code {code}. Its folder is failed-0"
    record = tmp_path / "finished" / "key.json"
    record.parent.mkdir()
    record.write_text(json.dumps({"format": 1, "responses": {}, "fault": fault}))
    assert bool(Workspace(tmp_path).recall("key")) == kept
