from tests.helpers import peak_megabytes


def test_300_types_train_and_predict_in_under_a_gigabyte():
    code = """
from python_models.evaluation.next_event import score
from tests.models.cases import VARIANTS, WITHOUT_NETWORK, build, random_sequences
data = random_sequences([100, 100], types=300)
for variant in VARIANTS:
    model = build(variant, data, 300, d_model=32).train()
    loss = model.loss(data.batch())
    if variant not in WITHOUT_NETWORK:
        loss.backward()
    score(model.eval(), data)
"""
    assert peak_megabytes(code) < 1000
