"""A field that is added to a saved class is not silently lost."""

import ast
import dataclasses
import inspect

import pytest

from acss_ppl.results.files import documents, schema

NOT_SAVED = {
    # They need the model, or its data frame.
    "CheckedResponse": {"use"},
    "Context": {"frame", "complete_labels", "columns"},
    "CopySample": {"doubts", "fitted_model", "progressbar"},
    "Findings": {"model"},
    "OnDemand": {"frame", "expansions"},
    "Recheck": {"expansions"},
    "PriorConflict": {"flattening"},
    "ReferenceSet": {"refitted", "at_the_fit", "own_fit"},
}


@pytest.mark.parametrize("module", [schema, documents], ids=["schema", "documents"])
def test_every_field_of_a_saved_class_is_read_or_is_known_to_be_left_out(module):
    calls = [
        node
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.Call)
    ]
    left_out = {}
    for call in calls:
        name = ast.unparse(call.func)
        if dataclasses.is_dataclass(saved_class := vars(module).get(name)):
            fields = {field.name for field in dataclasses.fields(saved_class) if field.init}
            left_out[name] = fields - {keyword.arg for keyword in call.keywords}
    assert len(left_out) >= 5
    assert left_out == {name: NOT_SAVED.get(name, set()) for name in left_out}
