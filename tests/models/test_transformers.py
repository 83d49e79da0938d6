import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from mmseg.models.backbones.swin import SwinBlock as StockBlock

from mmrs.models.layers.cswin import CSWinBlock
from mmrs.models.layers.swin import PatchEmbedding, PatchExpanding, SwinBlock
from mmrs.models.pretrained.convert import convert_swin

from ..helpers import randomised


@given(height=st.integers(1, 20), width=st.integers(8, 20), shifted=st.booleans(), training=st.booleans())
def test_swin_block_equals_mmsegs(height, width, shifted, training):
    stock, ours = randomised(StockBlock(16, 2, 64, window_size=7, shift=shifted)), SwinBlock(16, 2, 7, shifted)
    weights = convert_swin({f'block.{name}': value for name, value in stock.named_parameters()})
    ours.load_state_dict({name.removeprefix('block.'): value for name, value in weights.items()})
    x = torch.randn(2, height, width, 16)
    with torch.set_grad_enabled(training):
        torch.testing.assert_close(ours(x).flatten(1, 2), stock(x.flatten(1, 2), (height, width)), atol=1e-5, rtol=1e-4)


def test_a_new_patch_embedding_tells_dim_from_bright():
    torch.manual_seed(0)
    dim, bright = PatchEmbedding(3, 32, 4)(torch.tensor([1.0, 2.0]).view(2, 1, 1, 1).expand(2, 3, 4, 4)).flatten(1)
    assert F.cosine_similarity(dim, bright, 0) < 0.98


def test_cached_layouts_survive_inference_mode_and_new_weights():
    block, x = SwinBlock(8, 2, 4, True), torch.randn(1, 11, 13, 8)
    with torch.inference_mode():
        before = block(x)
    randomised(block)(x).sum().backward()
    with torch.inference_mode():
        assert not torch.allclose(block(x), before)
    assert block.attn.relative_position_bias_table.grad.any()


def test_patch_expanding_spreads_each_token_over_its_own_square():
    layer, x = randomised(PatchExpanding(8, 4)), torch.randn(1, 2, 3, 8)
    torch.testing.assert_close(layer(x)[0, 2:4, 4:6], layer.norm(layer.expand(x[0, 1, 2]).view(2, 2, 4)))


def stripe_by_stripe(query, key, value, branch, stripe):
    """Compute attention in vertical stripes of (H, W, C) tokens, one stripe and one head at a time."""
    width = query.shape[1]
    before = -width % stripe // 2
    query, key, value = (F.pad(x, (0, 0, before, -width % stripe - before)) for x in (query, key, value))
    stripes = []
    for q, k, v in zip(*(x.split(stripe, 1) for x in (query, key, value)), strict=True):
        heads = zip(*(x.flatten(0, 1).chunk(branch.num_heads, 1) for x in (q, k, v)), strict=True)
        attended = torch.cat([(a @ b.T / a.shape[1] ** 0.5).softmax(1) @ c for a, b, c in heads], 1).view(v.shape)
        kernel = branch.get_v.weight.mT if branch.axis == 1 else branch.get_v.weight
        lepe = F.conv2d(v.permute(2, 0, 1), kernel, branch.get_v.bias, padding=1, groups=v.shape[2])
        stripes.append(attended + lepe.permute(1, 2, 0))
    return torch.cat(stripes, 1)[:, before : before + width]


@pytest.mark.parametrize('stripe', [1, 2, 7, None])
def test_cswin_block_follows_equations_1_to_3(stripe):
    block, x = randomised(CSWinBlock(16, 4, stripe)), torch.randn(9, 11, 16)
    qkv = block.qkv(block.norm1(x)).chunk(3, 2)
    if stripe is None:
        attended = stripe_by_stripe(*qkv, block.attns[0], 11)
    else:
        vertical = stripe_by_stripe(*(part[..., :8] for part in qkv), block.attns[0], stripe)
        horizontal = stripe_by_stripe(*(part[..., 8:].transpose(0, 1) for part in qkv), block.attns[1], stripe)
        attended = torch.cat((vertical, horizontal.transpose(0, 1)), 2)
    middle = x + block.proj(attended)
    torch.testing.assert_close(block(torch.stack((-x, x)))[1], middle + block.mlp(block.norm2(middle)))
