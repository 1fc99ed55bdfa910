import pytest

from tests.compatibility.surface import calls, current, recorded


def test_nothing_that_was_released_is_dropped():
    assert sorted(recorded() - current()) == []


def test_nothing_becomes_public_by_accident():
    assert sorted(current() - recorded()) == [], "If it is meant, run `python -m tests.compatibility.surface`."


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        (lambda name, seconds=1, *, quiet=False, loud=False: None, True),
        (lambda name="", seconds=1, times=1, *, quiet=False: None, True),
        (lambda name, seconds=1: None, False),
        (lambda name, seconds, *, quiet=False: None, False),
        (lambda name, delay=1, *, quiet=False: None, False),
        (lambda name, *, seconds=1, quiet=False: None, False),
        (lambda name, /, seconds=1, *, quiet=False: None, False),
        (lambda name, seconds=1, *, quiet=False, reason: None, False),
    ],
)
def test_the_record_tells_an_addition_from_a_break(changed, compatible):
    released = set(calls("wait", lambda name, seconds=1, *, quiet=False: None))
    assert (released <= set(calls("wait", changed))) == compatible
