"""Compile each sampler for an NVIDIA H100, with no GPU, and count what the program does.

It needs the CUDA compiler: pip install ".[cuda-compiler]". Nothing runs, so it gives no time.
"""

import argparse
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.stages import Compiled

import jaxsim as js
from benchmarks.programs import PROGRAMS

# The card's published figures, in the form that XLA reads.
_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{k}: {v}' for k, v in _CARD.items())} cuda_compute_capability {{ major: 9 }} }} "
    'platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } device_description_str: "H100"'
)
_NO_WORK = (
    "parameter",
    "get-tuple-element",
    "tuple",
    "bitcast",
    "while",
    "conditional",
    "call",
    "constant",
)
_INVERTED = "uniform exponential normal cauchy laplace logistic gumbel maxwell rademacher"

Call = Callable[..., object]


class Counts(NamedTuple):
    kernels: int  # that write a whole array
    control: int  # loops and conditionals
    temporaries: float  # over the size of a whole array of float32

    def __str__(self) -> str:
        return f"{self.kernels:8}{self.control:8}{self.temporaries:8.1f}"


class Row(NamedTuple):
    name: str
    ours: Call
    theirs: Call | None
    arguments: tuple[object, ...]
    target: Counts | None


def count(compiled: Compiled, size: int) -> Counts:
    """Kernels count if they write `size` numbers. A loop of a fixed length makes no one wait."""
    text = compiled.as_text() or ""
    fused = set(re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", text))
    kernels = control = 0
    for name, computation in re.findall(
        r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S
    ):
        if name in fused:
            continue
        for result, operation, rest in re.findall(
            r"^ +(?:ROOT )?%\S+ = (.*?) ([a-z-]+)\((.*)", computation, re.M
        ):
            sizes = [
                math.prod(map(int, shape.split(",")))
                for shape in re.findall(r"\[([\d,]+)\]", result)
            ]
            kernels += operation not in _NO_WORK and max(sizes, default=0) >= size
            control += operation in ("while", "conditional") and "known_trip_count" not in rest
    memory = compiled.memory_analysis()
    return Counts(
        kernels,
        control,
        round(getattr(memory, "temp_size_in_bytes", math.nan) / (4 * max(size, 1)), 1),
    )


def rows(n: int) -> Iterator[Row]:
    def named(
        name: str, target: Counts | None, *parameters: float | np.ndarray, label: str = ""
    ) -> Row:
        def call(module: object) -> Call:
            return lambda key, *p: getattr(module, name)(key, *p, shape=(n,))

        theirs = call(jax.random) if hasattr(jax.random, name) else None
        return Row(
            name + label, call(js.random), theirs, tuple(np.float32(p) for p in parameters), target
        )

    def built(name: str, law: object, target: Counts) -> Row:
        return Row(name, lambda key, law: law.sample(key, n), None, (law,), target)

    once, refilled, counted = Counts(1, 0, 0), Counts(3, 1, 1), Counts(4, 2, 1)
    shared = Counts(5, 2, 2)
    yield from (named(name, once) for name in _INVERTED.split())
    yield from (
        named(name, once, 0.5)
        for name in (
            "bernoulli",
            "lognormal",
            "rayleigh",
            "pareto",
            "power",
            "wald",
            "geometric",
            "logseries",
        )
    )
    yield named("weibull_min", once, 1, 2)
    yield named("triangular", once, 0, 1, 3)
    yield named("truncated_normal", once, -1, 2)
    for cells, target in (1000, once), (3000, Counts(3, 0, 2)), (10**6, once):
        yield built(f"discrete, {cells:,} cells", js.discrete(np.ones(cells)), target)
    density = js.from_pdf(lambda x: x * (1 - x) ** 3, support=(0, 1))
    yield built("from_pdf", density, Counts(4, 0, 3))
    logits = jax.ShapeDtypeStruct((n // 2**17, 2**17), np.float32)
    yield Row(
        "categorical, a row a draw",
        js.random.categorical,
        jax.random.categorical,
        (logits,),
        Counts(0, 0, 0),
    )
    yield named("gamma", refilled, 1.5)
    yield built(
        "rejection", js.rejection(lambda x: x * (1 - x) ** 3, support=(0, 1), bound=0.11), refilled
    )
    yield named("poisson", shared, 4)
    yield named("poisson", counted, np.ones(n), label=", a rate each")
    yield named("binomial", shared, 100, 0.3)
    yield from (
        named(name, None, 2, 0.5) for name in ("beta", "f", "vonmises", "negative_binomial")
    )
    yield from (named(name, None, 3) for name in ("t", "zipf"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--only", default="", help="compile the samplers that match this pattern")
    parser.add_argument("--draws", type=int, default=2**24, help="draws in one call")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    try:
        card = topologies.get_topology_desc(
            platform="cuda", target_config=_TARGET, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(
            f'the CUDA compiler is missing; pip install ".[cuda-compiler]" ({error})'
        ) from None
    there = jax.sharding.NamedSharding(
        jax.sharding.Mesh(card.devices, ("card",)), jax.sharding.PartitionSpec()
    )

    def compiled(call: Call, arguments: tuple[object, ...] = ()) -> Compiled:
        shapes = jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=there),
            (jax.random.key(0), *arguments),
        )
        return jax.jit(call).lower(*shapes).compile()

    def counts(call: Call, arguments: tuple[object, ...]) -> Counts:
        return count(compiled(call, arguments), options.draws)

    print(
        f"JAX {jax.__version__}, {options.draws:,} float32 draws, compiled for an H100; ! marks a missed target"
    )
    print(f"{'':28}{'jaxsim':>24}  {'jax.random':>24}\n{'':28}" + " kernels control   temps  " * 2)
    for name, ours, theirs, arguments, target in rows(options.draws):
        if re.search(options.only, name):
            own = counts(ours, arguments)
            missed = target and any(a > b for a, b in zip(own, target, strict=True))
            print(
                f"{name:28}{own}{'! ' if missed else '  '}{counts(theirs, arguments) if theirs else ''}",
                flush=True,
            )

    print(
        "\nWhole programs: kernels of any size, and the loops and conditionals that depend on data"
    )
    for name, build in PROGRAMS.items():
        if re.search(options.only, name):
            own, twin = (count(compiled(build(m)), 0) for m in (js.random, jax.random))
            mark = "!" if own.kernels > twin.kernels or own.control > twin.control else " "
            print(
                f"{name:28}{own.kernels:8}{own.control:8}{mark:>9} {twin.kernels:8}{twin.control:8}",
                flush=True,
            )


if __name__ == "__main__":
    main()
