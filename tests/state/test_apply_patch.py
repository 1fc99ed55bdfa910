import pytest

from tenure_protocol.patch import PatchError, apply_patch


def test_a_patch_changes_the_document_in_place_or_replaces_its_root():
    document = {"": [1], "~1": 0}
    operations = [{"op": "add", "path": "//1", "value": 2}, {"op": "remove", "path": "/~01"}]
    assert apply_patch(document, operations) is document
    assert document == {"": [1, 2]}
    assert apply_patch(document, [{"op": "replace", "path": "", "value": 5}]) == 5


@pytest.mark.parametrize(
    ("op", "path", "message"),
    [
        ("move", "/list", "only add, remove and replace"),
        ("add", "list", "must start with /"),
        ("remove", "", "must start with /"),
        ("replace", "/missing", "there is no 'missing'"),
        ("remove", "/missing", "there is no 'missing'"),
        ("add", "/missing/a", "there is no 'missing'"),
        ("add", "/list/2", "past the end"),
        ("replace", "/list/1", "past the end"),
        ("replace", "/list/-1", "not an array index"),
        ("replace", "/list/00", "not an array index"),
        ("remove", "/list/-", "not an array index"),
        ("add", "/text/0", "neither an object nor an array"),
    ],
)
def test_an_operation_that_does_not_fit_is_refused(op, path, message):
    document = {"list": [1], "text": "abc"}
    with pytest.raises(PatchError, match=message):
        apply_patch(document, [{"op": op, "path": path, "value": 0}])
    assert document == {"list": [1], "text": "abc"}
