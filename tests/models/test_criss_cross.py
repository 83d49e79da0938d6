import torch

from mmrs.models.decode_heads.criss_cross import CrissCrossAttention

from ..helpers import randomised


def test_each_pixel_attends_to_its_row_and_its_column():
    module, x = randomised(CrissCrossAttention(16)), torch.randn(1, 16, 3, 5)
    query, key, value = (layer(x)[0] for layer in (module.query, module.key, module.value))
    expected = x.clone()
    for row in range(3):
        for column in range(5):
            cross = [(i, j) for i in range(3) for j in range(5) if i == row or j == column]
            weights = torch.stack([query[:, row, column] @ key[:, i, j] for i, j in cross]).softmax(0)
            context = torch.stack([value[:, i, j] for i, j in cross], 1) @ weights
            expected[0, :, row, column] += module.gain * context
    assert module.gain != 0
    torch.testing.assert_close(module(x), expected)
