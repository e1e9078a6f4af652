"""Print the benchmark table, and write it as JSON on request."""

import argparse
import dataclasses
import json
import os
import re
import statistics
import zlib
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import scipy

from benchmarks import (
    calls,
    chart,
    drop_in,
    greeks,
    grid,
    inversion,
    laws,
    libraries,
    montecarlo,
    paths,
    patterns,
    programs,
    rejection,
    samplers,
    sizes,
    special,
    sums,
    vectors,
)
from benchmarks.harness import APART, Result, bits_alone, measure

GROUPS = {
    "samplers": samplers,
    "programs": programs,
    "patterns": patterns,
    "libraries": libraries,
    "drop_in": drop_in,
    "special": special,
    "sizes": sizes,
    "calls": calls,
    "grid": grid,
    "inversion": inversion,
    "laws": laws,
    "vectors": vectors,
    "rejection": rejection,
    "montecarlo": montecarlo,
    "greeks": greeks,
    "sums": sums,
    "paths": paths,
}


_COLUMNS = (
    "ns a draw",
    "ratio",
    "target",
    "to MKL",
    "to rpack",
    "floors",
    "compile s",
    "of JAX's",
    "peak MB",
)


def _line(name: str, cells: Sequence[str], end: str) -> str:
    return f"{name:60}{cells[0]:>14}" + "".join(f"{cell:>10}" for cell in cells[1:]) + f"  {end}"


def _row(result: Result) -> str:
    def cell(value: float | None, form: str = ".1f") -> str:
        return "" if value is None else format(value, form)

    others = {name: value for name, value in result.ratios.items() if name not in APART}
    ratio, seconds = result.ratio, result.compile_seconds
    theirs = result.peer_compile_seconds.get("jax")
    cells = (
        cell(result.nanoseconds, ",.1f"),
        cell(ratio, ".2f"),
        cell(result.target, ".2g") + ("!" if result.missed else " "),
        cell(result.ratios.get("mkl"), ".2f"),
        cell(result.ratios.get("randompack"), ".2f"),
        cell(result.over_floor),
        cell(seconds, ".2f"),
        cell(seconds and theirs and seconds / theirs),
        cell(result.peak_bytes and result.peak_bytes / 1e6),
    )
    return _line(result.name, cells, ", ".join(f"{k} {v:.1f}" for k, v in others.items()))


def _summary(results: Sequence[Result]) -> str:
    ratios = [result.ratio for result in results]
    text = f"least ratio {min(ratios):.2f}, geometric mean {statistics.geometric_mean(ratios):.2f}"
    compiles = [
        result.peer_compile_seconds["jax"] / result.compile_seconds
        for result in results
        if result.compile_seconds and "jax" in result.peer_compile_seconds
    ]
    if compiles:
        mean = statistics.geometric_mean(compiles)
        text += f"; compiling against JAX: least {min(compiles):.2f}, geometric mean {mean:.2f}"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "groups", nargs="*", help=f"any of {', '.join(GROUPS)}; all but grid by default"
    )
    parser.add_argument("--only", default="", help="run the cases that match this pattern")
    parser.add_argument("--share", type=float, default=1, help="run this share of the cases")
    parser.add_argument("--draws", type=float, default=1e6, help="draws in one call")
    parser.add_argument("--rounds", type=int, default=11, help="turns for each contestant")
    parser.add_argument("--float64", action="store_true", help="turn on x64 and draw float64")
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    parser.add_argument("--chart", type=Path, help="also chart the first group in this PNG file")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
    jax.config.update("jax_enable_x64", options.float64)
    dtype = np.float64 if options.float64 else np.float32

    setting = {
        "device": jax.devices()[0].device_kind,
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "dtype": dtype.__name__,
        **{module.__name__: module.__version__ for module in (jax, np, scipy)},
    }
    print(", ".join(f"{name} {value}" for name, value in setting.items()))
    print(
        "ratio: times faster than the fastest peer but MKL and randompack; ! marks a missed target"
    )
    print("target: for the ratio, or for that to randompack where it has the sampler")
    print("floors: the time over that of the random bits alone\n")
    print(_line("case", _COLUMNS, "each peer"))
    results: list[Result] = []
    n = int(options.draws)
    groups = options.groups or [group for group in GROUPS if group != "grid"]
    for group in groups:
        before = len(results)
        for case in GROUPS[group].cases(n, dtype):
            chosen = zlib.crc32(case.name.encode()) < options.share * 2**32
            if chosen and re.search(options.only, case.name, re.IGNORECASE):
                if options.float64 and group in ("samplers", "drop_in"):
                    case.target, case.rival = 1.2, None  # the others are set for float32
                bulk = case.draws == n and group not in ("grid", "sizes") and "ppf" not in case.name
                floor = bits_alone(n) if bulk else None
                results.append(measure(case, options.rounds, floor))
                print(_row(results[-1]), flush=True)
        if results[before:]:
            print(f"{group}: {_summary(results[before:])}\n")
        if options.chart and group == groups[0]:
            chart.draw(
                results, f"{n:,} {dtype.__name__} draws, JAX {jax.__version__}", options.chart
            )
    if options.json:
        report = {**setting, "results": [dataclasses.asdict(result) for result in results]}
        options.json.write_text(json.dumps(report, indent=2) + "\n")


if __name__ == "__main__":
    main()
