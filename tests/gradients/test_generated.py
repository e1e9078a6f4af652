import pytest

from tests.gradients.generated import Case
from tests.support.cases import cases

pytestmark = [pytest.mark.unoptimised, pytest.mark.usefixtures("standard_promotion")]


@pytest.mark.parametrize("seed", cases([*range(20), 67, 99], in_ci=range(5)))
def test_a_generated_gradient_is_right(seed):
    word, detail = Case.of(seed).outcome()
    assert word == "right", (detail, Case.of(seed))
