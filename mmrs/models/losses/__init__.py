from .masked import MaskedCrossEntropyLoss, SoftmaxDiceLoss

__all__ = ['MaskedCrossEntropyLoss', 'SoftmaxDiceLoss']
