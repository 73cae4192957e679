"""A first scenario around a model that the user already has in a file."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.linalg import matrix_balance, qr, schur

from ..bus.errors import InputError
from ..bus.records import Array
from .files.numbers import quoted
from .files.references import looks_like_reference
from .files.systems import SavedSystem, Variable, find_system
from .limits import MAX_NODES
from .sampling import noise_covariance
from .schema import DEFAULT_METHOD

_FEWEST_STEPS, _MOST_STEPS = 1000, 5000
# An unstable plant may grow by e to this power, so that rounding stays far below the noise.
_MOST_GROWTH = 12
_NOISE_SHARE = 0.1
_LARGEST_IDENTITY = 12


@dataclass(frozen=True)
class _Timing:
    """`horizon` is the number of steps over which the outputs' usual size is judged."""

    step: float
    steps: int
    horizon: int


def starter_scenario(source: Path, nodes: int | None, destination: Path) -> str:
    """The text of a commented scenario that runs once it is saved as `destination`."""
    if nodes is not None and not 1 <= nodes <= MAX_NODES:
        raise InputError(f"--nodes is {nodes}; give a number from 1 to {MAX_NODES:,}")
    system = find_system(source)
    file = _relative(system.path, destination)
    timing = _timing(system)
    drive = system.E or system.B
    n = len(system.A.value)
    E = drive.value if drive else np.eye(n) if n <= _LARGEST_IDENTITY else np.ones((n, 1))
    count = nodes or len(system.sensors) or min(max(len(system.C.value) if system.C else 0, 3), 8)
    sections = [
        f"description = {_toml(f'A first scenario for {system.path.name}')}\n",
        _plant(system, file, E),
        _nodes(system, file, count, _spread_of_states(system, E, timing)),
        _network(count, timing.step),
        f'[design]\nmethod = "{DEFAULT_METHOD}"    # `estimesh compare` tries the others\n',
        _run(system, timing),
    ]
    return "\n".join(sections)


def _relative(path: Path, destination: Path) -> str:
    target = path.parent.resolve() / path.name
    try:
        text = Path(os.path.relpath(target, destination.parent.resolve())).as_posix()
    except ValueError:  # Windows has no relative path to another drive.
        text = target.as_posix()
    if re.search("[\ud800-\udfff]|\\s$", text):
        raise InputError(f"a scenario cannot hold the path {quoted(text)}; rename the file")
    return f"./{text}" if text[0].isspace() else text


def _toml(value: Any) -> str:
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip("\n")


def _reference(file: str, variable: Variable, chosen: str = "") -> str:
    """`chosen` is a range of rows of the matrix as it is used."""
    text = f"{file}:{variable.name}" if variable.name else file
    if chosen:
        text += f"[:, {chosen}]" if variable.transposed else f"[{chosen}, :]"
    if variable.transposed:
        return f"{{ file = {_toml(text)}, transpose = true }}"
    return _toml(text) if looks_like_reference(text) else f"{{ file = {_toml(text)} }}"


def _inline(matrix: Array) -> str:
    return '"' + "; ".join(" ".join(f"{entry:g}" for entry in row) for row in matrix) + '"'


def _plant(system: SavedSystem, file: str, E: Array) -> str:
    change = "x+" if system.discrete else "dx/dt"
    lines = [f"# {note}" for note in system.notes]
    lines += [
        f"[plant]    # {change} = A x + B u + E d, where d is unit white noise",
        f"A = {_reference(file, system.A)}    # {len(system.A.value)} states",
    ]
    if system.discrete:
        lines.append('time = "discrete"    # remove this line if A is a continuous-time model')
    if system.B:
        lines.append(f"B = {_reference(file, system.B)}    # u is zero until you add an [[input]]")
    if system.E:
        lines.append(f"E = {_reference(file, system.E)}")
    elif system.B:
        lines.append("# A guess: noise enters where the inputs do. Set its size with")
        lines.append('# E = { file = "...", scale = 0.1 }, or give an E of your own.')
        lines.append(f"E = {_reference(file, system.B)}")
    else:
        lines.append("# A guess: noise drives every state. Replace it by your own disturbance.")
        lines.append(f"E = {_inline(E)}")
    if system.x0:
        lines.append(f"x0 = {_reference(file, system.x0)}")
    lines.append("# Every state is estimated. Add H to judge the nodes on z = H x only.")
    return "\n".join(lines) + "\n"


def _nodes(system: SavedSystem, file: str, count: int, covariance: Array) -> str:
    told, sensors = _sensors(system, file, count)
    sizes = [np.sqrt(np.einsum("ij,ij->i", C @ covariance, C).clip(0)) for _, C in sensors]
    largest = max(float(size.max()) for size in sizes)
    tables = []
    for number, ((text, _), size) in enumerate(zip(sensors, sizes, strict=True), start=1):
        # An output that the noise does not reach still needs a sensor of finite quality.
        levels = _NOISE_SHARE * np.where(size > 1e-9 * largest, size, largest or 1.0)
        noise = ", ".join(f"{level:.2g}" for level in levels)
        noise = f"[{noise}]" if len(levels) > 1 else noise
        tables.append(f'[[node]]\nname = "node{number}"\nC = {text}\nnoise_std = {noise}\n')
    guess = "noise_std is a guess: a tenth of each output's usual size. Use your data sheet's."
    return f"# {told}\n# {guess}\n" + "\n".join(tables)


def _sensors(system: SavedSystem, file: str, count: int) -> tuple[str, list[tuple[str, Array]]]:
    """How they were chosen, and each node's C as text and as numbers."""
    if own := system.sensors:
        if count < len(own):
            raise InputError(
                f"{system.path} has a C for each of {len(own)} nodes; raise or omit --nodes"
            )
        chosen = [own[number % len(own)] for number in range(count)]
        return "The nodes take the file's sensors in turn.", [
            (_reference(file, v), v.value) for v in chosen
        ]
    C = system.C.value if system.C else np.eye(len(system.A.value))[_watched_states(system, count)]
    if not system.C:
        told = "The file has no C, so the nodes measure single states. Give them your own sensors."
    elif len(C) < count:
        told = "C has fewer rows than there are nodes, so some measure the same output."
    else:
        told = "The nodes share out the rows of C. Rows count from 0, and 0:2 means rows 0 and 1."
    sensors = []
    for number in range(count):
        start = number * len(C) // count
        end = max((number + 1) * len(C) // count, start + 1)
        text = _reference(file, system.C, f"{start}:{end}") if system.C else _inline(C[start:end])
        sensors.append((text, C[start:end]))
    return told, sensors


def _watched_states(system: SavedSystem, count: int) -> list[int]:
    """States spread evenly, and enough more to see every mode that does not die out."""
    A = system.A.value
    margin = 1e-6 * float(np.linalg.norm(A, 1))

    def lasts(real: float, imaginary: float) -> bool:
        return (math.hypot(real, imaginary) - 1 if system.discrete else real) >= -margin

    decomposition: Any = schur(A, sort=lasts)
    _, basis, lasting = decomposition
    pivoted: Any = qr(basis[:, :lasting].T, mode="r", pivoting=True) if lasting else [[]]
    spread = np.linspace(0, len(A) - 1, min(count, len(A))).round()
    return sorted({int(state) for state in [*spread, *pivoted[-1][:lasting]]})


def _network(count: int, step: float) -> str:
    if count == 1:
        return "# With more nodes, add a [network] table to say who hears whom.\n"
    return (
        "[network]\n"
        'topology = "ring"    # or "line", "star", "complete", edges = [...], graph = "file"\n'
        f'# loss = "10%"\n# delay = {2 * step:g}    # seconds, or text such as "20ms"\n'
    )


def _run(system: SavedSystem, timing: _Timing) -> str:
    why = "seconds; the model's sample time" if system.step else "seconds; chosen from A's modes"
    if system.discrete and not system.step:
        why = "the file gives no sample time, so times count steps"
    return (
        f"[run]\nstep = {timing.step!r}    # {why}\n"
        f"duration = {timing.steps * timing.step:.12g}    # {timing.steps:,} steps\nseed = 1\n"
    )


def _timing(system: SavedSystem) -> _Timing:
    """Resolve the fastest mode and outlast the slowest, as far as a short run can do both."""
    poles, step = np.linalg.eigvals(system.A.value), system.step or 1.0
    if system.discrete:
        poles = np.log(np.abs(poles).clip(1e-9)) / step
    # Rounding scatters an integrator's poles around zero.
    size = np.linalg.norm(matrix_balance(system.A.value, permute=False)[0], 1)
    still = 1e-7 * (1 / step if system.discrete else float(size))
    growth = float(poles.real.max())
    growth = growth if abs(growth) > still else 0.0
    if not system.discrete:
        step = _continuous_step(np.abs(poles)[np.abs(poles) > still], growth)
    if growth > 0:
        steps = int(min(max(_MOST_GROWTH / growth / step, 5), _FEWEST_STEPS))
        return _Timing(step, steps, max(steps // _MOST_GROWTH, 1))
    if growth == 0:
        return _Timing(step, _FEWEST_STEPS, _FEWEST_STEPS // 10)
    steps = min(math.ceil(20 / -growth / step / _FEWEST_STEPS) * _FEWEST_STEPS, _MOST_STEPS)
    return _Timing(step, steps, steps)


def _continuous_step(speeds: Array, growth: float) -> float:
    if not speeds.size:
        return 0.01
    # Sampling is exact, so a stiff plant's fastest modes need not set the step.
    step = float(np.clip(0.5 / speeds.max(), 0.005 / speeds.min(), 0.1 / speeds.min()))
    return _round_down(min(step, _MOST_GROWTH / growth / _FEWEST_STEPS) if growth > 0 else step)


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(r for m in (0.5, 1, 2, 5) if (r := float(f"{m}e{power}")) <= value * (1 + 1e-9))


def _spread_of_states(system: SavedSystem, E: Array, timing: _Timing) -> Array:
    """The covariance that the noise builds up over the horizon."""
    A = system.A.value
    with np.errstate(all="ignore"):
        if system.discrete:
            covariance = E @ E.T
            for _ in range(timing.horizon.bit_length() - 1):
                covariance, A = covariance + A @ covariance @ A.T, A @ A
        else:
            covariance = noise_covariance(A, E, timing.horizon * timing.step)
    if not np.isfinite(covariance).all():
        raise InputError(f"{system.path}: the model overflows; check the units of A and B")
    return covariance
