"""Each paper module against a literal transcription of its equations."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from mmseg.models.decode_heads.da_head import PAM as StockPAM
from scipy.fft import dctn

from mmrs.checkpoints.builder import build_model
from mmrs.common.config import load_config
from mmrs.models import DAPHead, ESegHead, MFFDHead, SCSMHead, SSDTNeck, SwinUNetNeck
from mmrs.models.layers.egunet import AASPP, FAFM
from mmrs.models.layers.scsm import SCA, semantic_mask
from mmrs.models.layers.ssdt import SD, DecoupledAttention
from mmrs.models.layers.stunet import FCM, RAM, SIM, StandardisedConv2d
from mmrs.models.layers.sudnet import MPFM, PAM, DynamicAttention
from mmrs.ops import kmeans, rope_angles, soft_pool2d

from ..helpers import nano, randomised, samples


def randomised_eval(module):
    return randomised(module).eval()


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)


def up(x, size, **options):
    return F.interpolate(x, size, mode='bilinear', **options)


def pyramid(*widths, size=(16, 24)):
    return [torch.randn(2, width, size[0] >> level, size[1] >> level) for level, width in enumerate(widths)]


class TestSUDNet:
    def test_pam_equals_mmsegs(self):
        ours, stock, x = randomised_eval(PAM(16)), StockPAM(16, 2), torch.randn(2, 16, 5, 7)
        for name in ('query', 'key', 'value'):
            getattr(stock, f'{name}_project').load_state_dict(getattr(ours, name).state_dict())
        stock.gamma.scale.data = ours.gamma.data[0]
        assert_close(ours(x), stock(x))
        assert torch.equal(PAM(16)(x), x)

    def test_mpfm_equation_9(self):
        m, main, auxiliary = randomised_eval(MPFM(16)), *torch.randn(2, 2, 16, 5, 7)
        alpha, beta = m.weights / m.weights.sum()
        x = m.blend(alpha * main + beta * auxiliary)
        squeezed = F.relu6(F.conv2d(F.adaptive_avg_pool2d(x, 1), m.channel_gate[0].weight))
        paths = [
            x * torch.sigmoid(m.spatial_gate(x)),
            x * torch.sigmoid(F.conv2d(squeezed, m.channel_gate[2].weight)),
            m.pam(x * torch.sigmoid(m.patch_gate(x))),
        ]
        assert_close(m(main, auxiliary), m.out(m.depthwise(m.bottleneck(torch.cat(paths, 1))) + x))

    def test_the_resnet_is_reversed(self):
        encoder, image = (
            randomised_eval(nano('sudnet', 'model.backbone.with_mpfm=False').backbone),
            torch.randn(1, 3, 64, 64),
        )
        main, auxiliary = encoder.swin(image), encoder.resnet(image)
        for level, fused in enumerate(encoder(image)):
            assert_close(fused, main[level] + encoder.reshapes[level].conv(auxiliary[3 - level]))

    def test_decoder_equation_1(self):
        neck, feats = randomised_eval(SwinUNetNeck([8, 16, 32])), pyramid(8, 16, 32)
        *encoded, first, second = neck(feats)
        expanded = neck.expands[1](neck.stages[1](first.permute(0, 2, 3, 1))).permute(0, 3, 1, 2)
        assert_close(second, neck.bottlenecks[1](torch.cat((feats[0], expanded), 1)))
        assert_close(encoded, feats)

    def test_dynamic_attention_equations_10_and_11(self):
        """With whole-pixel offsets, a deformable convolution is a plain one on a shifted feature map."""
        m, feats = randomised_eval(DynamicAttention(32)), pyramid(32, 32, 32)
        m.offsets.weight.data.zero_()
        m.offsets.bias.data = torch.tensor([0.0, 2.0] * 9 + [1.0] * 9)

        def branch(part, x, shift, stride=1):
            shifted = F.pad(x, (1, 1 + shift, 1, 1))[..., shift:]
            return part.norm(F.conv2d(shifted, part.conv.weight, stride=stride) * torch.tensor(1.0).sigmoid())

        def weighted(x):
            return x * ((m.scale(x).mean((2, 3), keepdim=True) + 1) / 2).clamp(0, 1)

        coarser = up(branch(m.coarser, feats[2], 1), (8, 12), align_corners=True)
        assert_close(
            m(feats)[1], sum(map(weighted, (branch(m.same, feats[1], 2), branch(m.finer, feats[0], 2, 2), coarser))) / 3
        )

    def test_daph_resizes_concatenates_and_reduces(self):
        head = randomised_eval(DAPHead([4, 8, 12, 8, 4], 32, num_levels=3, num_classes=3))
        (e1, e2, e3), (d2, d1) = pyramid(4, 8, 12), pyramid(4, 8)
        levels = [
            head.encoder_transforms[0](e1) + head.decoder_transforms[1](d2),
            head.encoder_transforms[1](e2) + head.decoder_transforms[0](d1),
            head.ppm_bottleneck(torch.cat((e3, *head.ppm(e3)), 1)),
        ]
        attended = [up(pam(x), (16, 24)) for pam, x in zip(head.pams, head.dynamic_attention(levels), strict=True)]
        assert_close(head([e1, e2, e3, d1, d2]), head.conv_seg(head.bottleneck(torch.cat(attended, 1))))


class TestSTUNet:
    def test_weight_standardisation(self):
        conv, x = StandardisedConv2d(3, 4, 3), torch.randn(1, 3, 5, 5)
        variance, mean = torch.var_mean(conv.weight, (1, 2, 3), unbiased=False, keepdim=True)
        assert_close(conv(x), F.conv2d(x, (conv.weight - mean) / (variance + 1e-5).sqrt(), padding=1))

    def test_sim_is_the_product_of_row_and_column_means(self):
        m, x = randomised_eval(SIM(8)), torch.randn(2, 8, 5, 7)
        z = F.gelu(m.reduce.norm(F.conv2d(x, m.reduce.conv.weight, m.reduce.conv.bias, padding=2, dilation=2)))
        assert_close(
            m(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), m.restore(z.mean(3, keepdim=True) @ z.mean(2, keepdim=True))
        )

    def test_sim_scales_down_only_the_image_whose_output_is_too_large(self):
        m, x = randomised_eval(SIM(8)), torch.randn(2, 8, 5, 7) * torch.tensor([1, 100]).view(2, 1, 1, 1)
        z = m.reduce(x)
        usual, large = m.restore(z.mean(3, keepdim=True) @ z.mean(2, keepdim=True))
        assert large.square().mean().sqrt() > 40
        expected = torch.stack((usual, 4 * large / large.square().mean().sqrt()))
        assert_close(m(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), expected)

    def test_sim_bridges_each_pair_of_blocks(self):
        swin, x = (
            randomised_eval(nano('stunet', 'model.backbone.swin.depths=[4,2,2,2]').backbone.swin),
            torch.randn(1, 9, 9, 16),
        )
        middle = swin.stages[0][:2](x) + swin.sims[0](x)
        assert_close(swin.run_stage(0, x), swin.stages[0][2:](middle) + swin.sims[0](middle))

    def test_fcm_adds_a_dilated_and_a_soft_pooled_branch(self):
        m, x = randomised_eval(FCM(8)), torch.randn(2, 8, 5, 8)
        first, second, third = m.dilated
        wide = second.norm(
            F.conv2d(F.gelu(first.norm(first.conv(x))), second.conv.weight, second.conv.bias, padding=2, dilation=2)
        )
        dilated = F.gelu(third.norm(F.conv2d(wide[..., ::2, ::2], third.conv.weight, third.conv.bias)))
        assert_close(m(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), dilated + m.pooled(m.pool_norm(soft_pool2d(x))))

    def test_ram_equations_8_to_10(self):
        m, cnn, swin = randomised_eval(RAM(16, 6)), torch.randn(2, 16, 5, 7), torch.randn(2, 6, 5, 7)
        a, s = m.deform(cnn), m.project(swin)
        soft = (s * s.exp()).sum((2, 3)) / s.exp().sum((2, 3))
        average, maximum = (pool(s, 1).flatten(1) for pool in (F.adaptive_avg_pool2d, F.adaptive_max_pool2d))
        p = torch.sigmoid(m.excite((m.squeeze(average) + m.squeeze(maximum)) * m.squeeze(soft)))
        assert_close(m(cnn, swin), a + s + p[..., None, None] * a)


class TestSCSM:
    def test_semantic_mask_equations_27_and_28(self):
        features, logits = torch.randn(2, 4, 3, 5), torch.randn(2, 3, 3, 5)
        mask = semantic_mask(features, logits)
        for image, row, column in np.ndindex(2, 3, 5):
            weights = logits[image, logits[image, :, row, column].argmax()].exp()
            assert_close(mask[image, :, row, column], (features[image] * weights).sum((1, 2)) / weights.sum())

    @torch.no_grad()
    def test_sca_equations_25_and_26(self):
        m, (features, local, whole) = randomised_eval(SCA(16, 8, 7, frequencies=2)), torch.randn(3, 1, 16, 7, 7)
        q, k, v = (x[0].flatten(1).T.contiguous() for x in (m.query(features), m.key(local), m.value(whole)))
        spectrum = dctn(q.T.reshape(8, 7, 7).numpy(), axes=(1, 2), norm='ortho')
        gate = m.gate.excite(torch.tensor([*spectrum[:4, 0, 0], *spectrum[4:, 0, 1]]))
        turn = torch.polar(torch.ones(49, 4), rope_angles(7, 7, 8))
        q, k = (torch.view_as_real(torch.view_as_complex(x.view(49, 4, 2)) * turn).flatten(1) for x in (q, k))
        assert_close(
            m(features, local, whole), m.out((((q * gate) @ k.T / 8**0.5).softmax(1) @ v).T.reshape(1, 8, 7, 7))
        )

    def test_keys_are_local_masks_and_values_the_global_one(self):
        head, x = randomised_eval(SCSMHead(4, 32, block_size=7, num_classes=3)), torch.randn(1, 4, 7, 14)
        features = head.bottleneck(x)
        logits = head.pre_classifier(features)
        halves = zip(*(part.split(7, 3) for part in (features, logits, semantic_mask(features, logits))), strict=True)
        context = torch.cat(
            [head.sca(block, semantic_mask(block, scores), whole) for block, scores, whole in halves], 3
        )
        assert_close(head([x]), head.conv_seg(head.fuse(torch.cat((context, features), 1))))

    def test_three_losses_at_1_and_08_and_04(self):
        config = load_config('scsm_r50_potsdam-512')
        model, images, batch = randomised_eval(build_model(config.model)), torch.randn(2, 3, 32, 32), samples(2, 32, 32)
        feats, labels = model.backbone(images), torch.cat([sample.gt_sem_seg.data for sample in batch])
        head = model.decode_head
        logits = head(feats), head.pre_classifier(head.bottleneck(feats[3])), model.auxiliary_head(feats)
        expected = sum(
            weight * F.cross_entropy(up(x, 32), labels) for weight, x in zip((1, 0.8, 0.4), logits, strict=True)
        )
        assert_close(model.parse_losses(model(images, batch, mode='loss'))[0], expected)


class TestEGUNet:
    def test_fafm_equations_4_and_5(self):
        m, low, high = randomised_eval(FAFM(4)), *torch.randn(2, 2, 4, 5, 7)
        low_, gate, high_ = (part.norm(part.conv(x)) for part, x in ((m.low, low), (m.gate, high), (m.high, high)))
        assert_close(m(low, high), low_ * torch.sigmoid(gate) + high_)

    @pytest.mark.parametrize('with_afm', [True, False])
    def test_aaspp_equation_6(self, with_afm):
        m, x = randomised_eval(AASPP(4, with_afm=with_afm)), torch.randn(2, 4, 15, 17)
        convolved = [
            F.conv2d(x, branch.conv.weight, padding=rate, dilation=rate or 1)
            for branch, rate in zip(m.branches, (0, 6, 8, 12), strict=True)
        ]
        branches = [F.relu(branch.norm(y)) for branch, y in zip(m.branches, convolved, strict=True)]
        branches.append(up(m.pooled(F.adaptive_avg_pool2d(x, 1)), (15, 17)))
        if with_afm:
            branches = [
                f + f * torch.sigmoid(afm.gate.norm(afm.gate.conv(f))) for afm, f in zip(m.afms, branches, strict=True)
            ]
        assert_close(m(x), m.reduce(torch.cat(branches, 1)))

    @pytest.mark.parametrize('training', [True, False])
    def test_esegh_sums_the_stages_at_full_size(self, training):
        head, feats = randomised_eval(ESegHead([4, 8, 12], 6, num_classes=3)), pyramid(4, 8, 12)
        total = sum(up(project(x), (64, 96)) for project, x in zip(head.projections, feats, strict=True))
        with torch.set_grad_enabled(training):
            assert_close(head(feats), head.conv_seg(head.refine(total)))


class TestSSDT:
    def test_spe_adds_a_position_to_patches_of_three_sizes(self):
        backbone, seen = randomised_eval(nano('ssdt').backbone), []
        for stream in backbone.streams:
            stream.stages[0].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
        image = torch.randn(1, 3, 256, 256)
        backbone(image)
        for stream, tokens, patch in zip(backbone.streams, seen, (4, 8, 16), strict=True):
            embed = stream.patch_embed
            embedded = embed.norm(
                F.linear(F.unfold(image, patch, stride=patch).mT, embed.proj.weight.flatten(1), embed.proj.bias)
            )
            assert_close(tokens.flatten(1, 2), embedded + stream.position.flatten(2).mT)

    def test_sfe_equation_12(self):
        neck, feats = randomised_eval(SSDTNeck([4, 4, 4, 8], 6)), [*pyramid(4, 4, 4), torch.randn(2, 8, 14, 14)]
        outputs = neck(feats)
        assert [x.shape[1] for x in outputs] == neck.out_channels
        for x, atrous, rate in zip(outputs[3:6], neck.sfe, (1, 6, 12), strict=True):
            assert_close(x, F.relu(atrous.norm(F.conv2d(feats[3], atrous.conv.weight, padding=rate, dilation=rate))))

    def test_sd_equation_14(self):
        x = torch.randn(1, 4, 6, 5, requires_grad=True)
        feats, centres = SD(3)(x)
        labels = kmeans(x.flatten(2).mT, 3)[0].view(6, 5)
        for cluster in range(3):
            assert_close(feats[:, 4 * cluster : 4 * cluster + 4], x * (labels == cluster))
            assert_close(centres[0, cluster], x[0][:, labels == cluster].mean(1))
        assert torch.autograd.grad(centres.sum(), x)[0].all()

    def test_decoupled_attention_equations_7_to_9(self):
        m, x, centres = randomised_eval(DecoupledAttention(4, 6)), torch.randn(1, 4, 3, 5), torch.randn(1, 7, 6)
        query = m.query(x[0].flatten(1).T)
        weights = (query @ m.key(centres[0]).T / 2).softmax(1)
        assert_close(
            m(x, centres),
            torch.cat([(query * column.expand(-1, 4)).T.view(1, 4, 3, 5) for column in weights.split(1, 1)], 1),
        )

    @pytest.mark.parametrize('fusion', ['concat', 'add', 'matmul'])
    def test_mffd(self, fusion):
        head, feats = randomised_eval(MFFDHead([4, 8, 12], 6, fusion, num_classes=3)), pyramid(4, 8, 12)
        resized = [up(x, (16, 24)) for x in feats]
        if fusion == 'concat':
            fused = head.projections[0](torch.cat(resized, 1))
        else:
            z, x, s = (project(x) for project, x in zip(head.projections, resized, strict=True))
            fused = z + x + s if fusion == 'add' else torch.einsum('bchw,bcij,bdij->bdhw', z, x, s) / (16 * 24)
        assert_close(head(feats), head.conv_seg(head.refine(fused)))
