"""What tensor cores would compute, on any machine."""

from contextlib import contextmanager
from unittest import mock

import torch

from tkernel_torch._math import products


def _tf32(values):
    """Ten bits of mantissa."""
    return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _bfloat16(values):
    return values.bfloat16().float()


@contextmanager
def rounded_products():
    """Yields the rounded products' shapes. bfloat16 rounds the results too, as a CPU does."""
    shapes = []

    def faster_product(precision, _):
        def product(a, b):
            shapes.append((len(a), b.shape[1]))
            high = precision == "high"
            return _tf32(a) @ _tf32(b) if high else _bfloat16(_bfloat16(a) @ _bfloat16(b))

        return None if precision == "highest" else product

    with mock.patch.object(products, "faster_product", faster_product):
        yield shapes
