import pytest

from tenure.models.think import ThinkFilter


@pytest.mark.parametrize(
    ("text", "complete", "shown"),
    [
        ("<think>a < b</think>\n\nYes <b>no</b> <", True, "Yes <b>no</b> <"),
        ("One <think>x</think>two<think></think> three", True, "One two three"),
        ("\n<think>never closed", True, ""),
        ("One <think>cut off", False, "One "),
        ("Write <think> to begin </th", True, "Write <think> to begin </th"),
        ("<<think><</think><thinker>", True, "<<thinker>"),
    ],
)
def test_think_blocks_are_removed_wherever_the_deltas_are_split(text, complete, shown):
    splits = [[text[:i], text[i:j], text[j:]] for i in range(len(text)) for j in range(i, len(text))]
    for deltas in [*splits, list(text)]:
        think = ThinkFilter()
        assert "".join(map(think.feed, deltas)) + think.finish(complete=complete) == shown
