"""Whether a batch is work for a GPU or for the cores. The bits are the same, so only the speed depends on it."""

from ...compiler import machine
from ..resources import cores
from .gpus import Gpu, local_gpus

# `auto` leaves a smaller scan on the CPU without starting the driver. It would leave most of any GPU idle.
FEWEST_MEMBERS = 2048
# Vector multiply-adds a second: a core has two units, at about 3 GHz.
_CORE_RATE = 6e9
# A GPU must lead by this factor on paper, since its members are copied both ways and its kernels spill registers.
_LEAD = 2


def is_faster(gpu: Gpu, members: int) -> bool:
    """A batch gets the share of the card's float64 rate that it has of the card's threads."""
    host_rate = cores() * machine.register_width(machine.host()[1]) * _CORE_RATE
    return gpu.rate * min(1, members / gpu.threads) >= _LEAD * host_rate


def is_worth_loading(gpu: Gpu, members: int) -> bool:
    """The driver takes seconds to assemble a kernel, which is spent only on a batch that fills half the card."""
    return 2 * members >= gpu.threads and is_faster(gpu, members)


def worthwhile_gpus(members: int) -> tuple[Gpu, ...]:
    """Those that `auto` would begin to use for a batch of this size."""
    if members < FEWEST_MEMBERS:
        return ()
    return tuple(gpu for gpu in local_gpus().gpus if is_worth_loading(gpu, members))
