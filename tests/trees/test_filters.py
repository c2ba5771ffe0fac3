from hypothesis import given
from hypothesis import strategies as st

from s3rdma.trees.filters import Filter, Rule

patterns = st.lists(st.sampled_from(["a", "b", "/", "*", "?", "[ab]"]), max_size=4).map("".join)
names = st.text("ab/", max_size=3)


@given(st.lists(st.builds(Rule, patterns, st.booleans()), max_size=3), names, names)
def test_a_folder_is_passed_over_only_if_nothing_in_it_counts(rules, folder, rest):
    wanted = Filter([Rule("a*", False), *rules])
    assert not (wanted.excludes_all_under(f"{folder}/") and wanted.includes(f"{folder}/{rest}"))


def test_a_later_include_opens_the_folders_that_it_may_reach():
    wanted = Filter([Rule("*", False), Rule("data/2024-*", True)])
    folders = ["data/", "data/2024-01/", "data/2023/", "logs/"]
    assert [name for name in folders if wanted.excludes_all_under(name)] == folders[2:]
