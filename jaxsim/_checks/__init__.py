"""Input as people bring it: conversion, ranges, limits and messages."""

from jaxsim._checks.arrays import as_array, as_key, is_number_list, to_host
from jaxsim._checks.dtypes import (
    common_float,
    default_float,
    default_int,
    invalid_value,
    mask_invalid,
    precision_of,
    requested,
    working_dtype,
)
from jaxsim._checks.messages import require
from jaxsim._checks.ranges import (
    COUNT,
    FINITE,
    NON_NEGATIVE,
    NUMBER,
    POSITIVE,
    PROBABILITY,
    Range,
    finite_ends,
    interval,
    parameter,
)
from jaxsim._checks.sizes import (
    MAX_CELLS,
    MAX_DRAWS,
    as_count,
    as_shape,
    broadcast_shape,
    check_cells,
    refuse_oversize,
)
from jaxsim._jax.tracing import is_traced, under_trace, without_derivative

__all__ = [
    "COUNT",
    "FINITE",
    "MAX_CELLS",
    "MAX_DRAWS",
    "NON_NEGATIVE",
    "NUMBER",
    "POSITIVE",
    "PROBABILITY",
    "Range",
    "as_array",
    "as_count",
    "as_key",
    "as_shape",
    "broadcast_shape",
    "check_cells",
    "common_float",
    "default_float",
    "default_int",
    "finite_ends",
    "interval",
    "is_number_list",
    "is_traced",
    "mask_invalid",
    "invalid_value",
    "parameter",
    "refuse_oversize",
    "precision_of",
    "requested",
    "require",
    "to_host",
    "under_trace",
    "without_derivative",
    "working_dtype",
]
