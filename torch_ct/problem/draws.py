"""See whether code draws random numbers, and make its draws come out in many ways."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

_SEEDS = 30  # beside the two extremes; an event with a chance of one in five is then missed once in a thousand
# All three libraries use the Mersenne Twister, which hands out its 624 words of state one by one, each scrambled.
_WORDS = 624
_LOWEST, _HIGHEST = 0, 0x12DD9BB3  # the words that are scrambled into all zeros and all ones
_RIGGED = 256  # words; the others stay random, so that a sampler which rejects extreme draws comes to an end
_TORCH_LEFT, _TORCH_NEXT, _TORCH_WORDS = slice(8, 12), slice(16, 24), 24  # bytes in the state of torch's CPU generator


class Generators:
    """The global random generators of Python, NumPy and torch, with those of any accelerators among `devices`."""

    def __init__(self, devices: Iterable[torch.device] = ()) -> None:
        self._devices = [device for device in dict.fromkeys(devices) if device.type in ("cuda", "mps", "xpu")]

    def outside_torch(self) -> tuple[Any, ...]:
        """A value that changes with each draw from Python's or NumPy's generator."""
        state: Any = np.random.get_state(legacy=False)
        inner = [part.tobytes() if isinstance(part, np.ndarray) else part for part in state.pop("state").values()]
        return random.getstate(), inner, state

    def in_torch(self) -> list[bytes]:
        """A value that changes with each draw from one of torch's generators."""
        return [state.numpy().tobytes() for state in self._torch_states()]

    def states(self) -> dict[str, Any]:
        """Each generator's state, by name. An accelerator's name is its type and its place among the devices."""
        host, *others = self._torch_states()
        states = {"python": random.getstate(), "numpy": np.random.get_state(legacy=False), "cpu": host}
        return states | {f"{d.type} {i}": state for i, (d, state) in enumerate(zip(self._devices, others, strict=True))}

    def set_states(self, states: dict[str, Any]) -> None:
        """An accelerator that has no state among them is left as it is."""
        random.setstate(states["python"])
        np.random.set_state(states["numpy"])
        torch.set_rng_state(states["cpu"])
        for place, device in enumerate(self._devices):
            if (state := states.get(f"{device.type} {place}")) is not None:
                torch.get_device_module(device).set_rng_state(state, device)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Put every generator back afterwards."""
        states = self.states()
        try:
            yield
        finally:
            self.set_states(states)

    def seed(self, seed: int) -> None:
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        for device in self._devices:
            torch.get_device_module(device).set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)

    def trials(self, thorough: bool = True) -> Iterator[None]:
        """Set the generators anew before each item. Use it inside `kept`.

        In the first two trials, the first draws on the host are as low and as high as they can be. So a test such as
        `rand() < p` goes both ways, however small p is. If `thorough`, trials with ordinary seeds follow.
        """
        for seed, word in enumerate([_LOWEST, _HIGHEST] + [None] * _SEEDS * thorough, start=1):
            self.seed(seed)
            if word is not None:
                _start_with(word)
            yield

    def _torch_states(self) -> list[torch.Tensor]:
        return [torch.get_rng_state(), *(torch.get_device_module(d).get_rng_state(d) for d in self._devices)]


def _start_with(word: int) -> None:
    """Make the host's generators give this word many times over."""
    words = np.random.default_rng(0).integers(2**32, size=_WORDS, dtype=np.uint32)
    words[:_RIGGED] = word
    random.setstate((random.getstate()[0], (*words.tolist(), 0), None))
    if isinstance(np.random.get_bit_generator(), np.random.MT19937):  # type: ignore[attr-defined]
        np.random.set_state(("MT19937", words, 0, 0, 0.0))
    state = torch.get_rng_state().numpy()
    state[_TORCH_LEFT].view(np.int32)[:], state[_TORCH_NEXT] = _WORDS, 0
    state[_TORCH_WORDS:][: 8 * _WORDS].view(np.uint64)[:] = words
    torch.set_rng_state(torch.from_numpy(state))
