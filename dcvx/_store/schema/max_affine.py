"""The maximum of a few planes, which has no more than every sum has."""

from dcvx._model.sums.max_affine import MaxAffine
from dcvx._store.schema.contents import Contents
from dcvx._store.schema.sums import decode_common, encode_common


def encode_max_affine(model: MaxAffine) -> Contents:
    return encode_common(model)


def decode_max_affine(contents: Contents) -> MaxAffine:
    return MaxAffine(**decode_common(contents))
