import functools

import jax
import numpy as np
import pytest

from rarejax.engine.serving.hardware import as_accelerator
from rarejax.engine.serving.kernels import apply
from rarejax.engine.serving.server import Together, serve_all


def ask_all(question, count, batch):
    serve_all([functools.partial(question, number) for number in range(count)], batch)


def scaled(factor, row):
    return factor * row


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("batch", [1, 4, 100])
def test_a_finished_question_gives_its_place_to_the_next(batch, accelerated):
    seated, most, answers = set(), [], {}

    async def question(number, seat):
        seated.add(number)
        most.append(len(seated))
        value = 1
        for _ in range(number % 4):
            value = await apply(scaled, number, value, lanes=1)
        answers[number] = int(value)
        seated.remove(number)

    with as_accelerator(accelerated):
        ask_all(question, 20, batch)
    assert answers == {number: number ** (number % 4) for number in range(20)}
    assert max(most) == min(batch, 15)


def test_host_work_is_done_together_and_an_error_is_its_own_questions():
    sizes, answers = [], {}

    def invert(numbers):
        sizes.append(len(numbers))
        return [1 / own for own in numbers]

    async def question(number, seat):
        try:
            answers[number] = await Together(invert, None, number - 2)
        except ZeroDivisionError:
            answers[number] = "failed"

    with as_accelerator():
        ask_all(question, 5, batch=5)
    assert sizes[0] == 5 and answers == {0: -0.5, 1: -1, 2: "failed", 3: 1, 4: 0.5}


def test_a_callback_that_fails_spares_the_other_rows():
    def check(number):
        if number == 2:
            raise ValueError("two")
        return np.asarray(number)

    kernel = lambda _, row: jax.pure_callback(check, row, row)
    answers = {}

    async def question(number, seat):
        try:
            answers[number] = int(await apply(kernel, 0, number, lanes=1))
        except Exception as error:
            answers[number] = "two" in str(error)

    ask_all(question, 4, batch=8)
    assert answers == {0: 0, 1: 1, 2: True, 3: 3}
