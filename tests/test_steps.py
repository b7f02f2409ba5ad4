from daq.steps import abreast


def test_all_take_each_step_before_any_takes_the_next_and_outcomes_keep_their_order():
    taken = []

    def work(name, steps):
        for step in range(steps):
            taken.append(f"{name}{step}")
            yield
        return name

    assert abreast([work("a", 3), work("b", 0), work("c", 2)]) == ["a", "b", "c"]
    assert taken == ["a0", "c0", "a1", "c1", "a2"]
