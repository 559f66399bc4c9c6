import copy
import json
import pickle

import pytest

from sfem.basics.diagnostics import Message

COARSE = Message("test.coarse", "The field {name} varies by {share:.0%} in a cell.", "Refine it.")


def test_a_diagnostic_is_its_sentence_and_keeps_its_code_and_figures():
    warning = COARSE(name="{c}", share=0.25)
    assert warning == "The field {c} varies by 25% in a cell. Refine it."
    assert json.loads(json.dumps([warning])) == [warning]
    for kept in (
        pickle.loads(pickle.dumps(warning)),
        copy.deepcopy(warning),
        warning.prefixed("a: "),
    ):
        assert COARSE.matches(kept) and kept.figures == {"name": "{c}", "share": 0.25}
    assert not COARSE.matches(str(warning))


def test_a_code_belongs_to_one_message():
    with pytest.raises(ValueError, match="two messages"):
        Message("test.coarse", "Something else.")
