from collections import Counter

from dcvx._dataflow.graph import Assignment

TWO = {"a": 1, "b": 1}


def test_runs_are_in_proportion_to_the_threads():
    assert Assignment(8).places({"a": 1, "b": 3}) == list("aabbbbbb")
    assert len(set(Assignment(3).places(dict.fromkeys("abcdef", 1)))) == 3


def test_tasks_move_to_even_out_the_workers_but_not_for_a_small_gain():
    assignment = Assignment(100)
    assignment.places(TWO)
    assignment.record([1.05] * 50 + [1.0] * 50)
    assert Counter(assignment.places(TWO)) == {"a": 50, "b": 50}
    for _ in range(30):
        assignment.record([2.0] * 25 + [2 / 3] * 75)
    assert Counter(assignment.places(TWO)) == {"a": 25, "b": 75}


def test_tasks_that_all_start_at_once_stay_where_they_are():
    assignment, workers = Assignment(4), {"a": 8, "b": 8}
    assignment.places(workers)
    assignment.record([9.0, 1.0, 1.0, 1.0])
    assert assignment.places(workers) == list("aabb")


def test_workers_join_and_leave():
    assignment = Assignment(4)
    assert [assignment.places(workers) for workers in ({"a": 1}, TWO, {"b": 1})] == [[*"aaaa"], [*"aabb"], [*"bbbb"]]
