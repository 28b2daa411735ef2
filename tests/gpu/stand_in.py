"""A stand-in GPU: torch's spare device type, with real values on the CPU and the rules of CUDA, cuDNN and MPS.

Importing this changes torch for good, so it runs in a process of its own.
"""

from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten, CPU = torch.ops.aten, torch.device("cpu")
WIDE = (torch.float64, torch.complex128)
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_, aten._unsafe_index_put}
FACTORS = {aten.mm: (0, 1), aten.bmm: (0, 1), aten.addmm: (1, 2), aten.addmm_: (1, 2), aten.baddbmm: (1, 2)}
state = SimpleNamespace(mps=False, in_gru=False, operations=0, errors=[])


class Backend(_DummyBackendModule):
    def get_rng_state(self, *_):
        return torch.zeros(1, dtype=torch.uint8)

    def set_rng_state(self, *_):
        pass


_setup_privateuseone_for_python_backend("standin", Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("standin", 0)


def fail(message):
    """An exception inside this device's backward pass aborts the process, so it is raised afterwards."""
    if torch._C._current_graph_task_id() == -1:
        raise RuntimeError(message)
    state.errors.append(message)


def raising_afterwards(differentiate):
    def checked(*arguments, **options):
        result = differentiate(*arguments, **options)
        if state.errors:
            raise RuntimeError(state.errors.pop())
        return result

    return checked


def require_type(x):
    """qtml knows MPS by a name that this device cannot take, so the single scores that it logs are let through."""
    if state.mps and x.dtype in WIDE and x.ndim:
        fail("MPS has no float64.")


def as_tf32(x):
    """Rounded to 10 bits of mantissa."""
    if x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def uses_tf32():
    allowed = torch.backends.cudnn.allow_tf32 if state.in_gru else torch.get_float32_matmul_precision() != "highest"
    return allowed and not state.mps


def each_tensor(function, x):
    if isinstance(x, torch.Tensor):
        return function(x)
    return type(x)(each_tensor(function, item) for item in x) if type(x) in (list, tuple) else x


def host(x):
    return x.host if isinstance(x, OnDevice) else x


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, x):
        require_type(x)
        layout = {"strides": x.stride(), "storage_offset": x.storage_offset(), "dtype": x.dtype, "device": DEVICE}
        self = torch.Tensor._make_wrapper_subclass(cls, x.shape, **layout)
        self.host = x
        return self

    def __init__(self, x):
        pass

    def __repr__(self):
        return f"OnDevice({self.host!r})"

    def __format__(self, spec):
        return format(self.host, spec)

    def __reduce_ex__(self, protocol):  # As map_location="cpu" would give.
        return self.host.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return OnDevice(self.host.clone())

    def tolist(self):
        return self.host.tolist()

    def numpy(self, **_):
        raise TypeError("A device tensor has no NumPy view.")

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        state.operations += 1
        if operation.overloadpacket is aten.copy_:
            require_type(args[0])
            host(args[0]).copy_(host(args[1]))
            return args[0]
        kwargs = kwargs or {}
        result = _on_host(operation, args, kwargs)
        if kwargs.get("device") == CPU:
            require_type(result)  # One `.to` that changes device and type fails on MPS, or gives zeros.
            return result
        if torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs, OnDevice(result))
        if operation._schema.is_mutable and operation._schema.returns:
            return OnDevice(result) if "out" in kwargs else args[0]
        return each_tensor(OnDevice, result)


def _on_host(operation, args, kwargs):
    """Run an operation on the CPU, unless it mixes devices as CUDA does not allow."""
    packet = operation.overloadpacket

    def unwrap(x):
        if not isinstance(x, OnDevice) and (x.ndim or packet in (aten.cat, aten.stack)):
            raise RuntimeError(f"Device and CPU tensors are mixed ({operation}).")
        return host(x)

    if (operation._schema.is_mutable or packet in INDEXING) and type(args[0]) is torch.Tensor:
        raise RuntimeError(f"A CPU tensor is written or indexed from the device ({operation}).")
    inner = [each_tensor(host if packet in INDEXING and i == 1 else unwrap, x) for i, x in enumerate(args)]
    if packet in FACTORS and uses_tf32():
        for i in FACTORS[packet]:
            inner[i] = as_tf32(inner[i])
    options = {name: CPU if name == "device" else each_tensor(unwrap, x) for name, x in kwargs.items()}
    return operation(*inner, **options)


def _factory(operation):
    return lambda *args, **kwargs: OnDevice(operation(*args, **kwargs | {"device": CPU, "pin_memory": False}))


def _copy_from(source, target, non_blocking=False):
    host(target).copy_(host(source))
    return target


def _cudnn_gru(self, x, first):
    """cuDNN's rules, and a plain loop."""
    if not isinstance(x, OnDevice):
        return _cpu_gru(self, x, first)
    if not first.is_contiguous():
        raise RuntimeError("cuDNN needs a contiguous first state.")
    if x.shape[1] > 65_535:
        raise RuntimeError("cuDNN takes 65,535 steps at the most.")
    if not torch.is_grad_enabled() and x.shape[1] > 1000:  # Too long for the loop below.
        weights = [host(weight.data) for weight in self.all_weights[0]]
        return each_tensor(OnDevice, torch.gru(x.host, first.host, weights, True, 1, 0.0, False, False, True))
    state.in_gru, states, linear = True, [first[0]], torch.nn.functional.linear
    for inputs in linear(x, self.weight_ih_l0, self.bias_ih_l0).unbind(1):
        xr, xz, xn = inputs.chunk(3, 1)
        hr, hz, hn = linear(states[-1], self.weight_hh_l0, self.bias_hh_l0).chunk(3, 1)
        states.append(torch.lerp((xn + (xr + hr).sigmoid() * hn).tanh(), states[-1], (xz + hz).sigmoid()))
    state.in_gru, output = False, torch.stack(states[1:], 1)
    if output.requires_grad and not self.training and not state.mps:
        output.register_hook(lambda _: fail("cuDNN has no backward pass in eval mode."))
    return output, states[-1][None]


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _operation in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.scalar_tensor.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.default, aten.eye.m),
    *(aten.zeros.default, aten.ones.default, aten.full.default),
):
    _library.impl(_operation, _factory(_operation), "PrivateUse1")
_cpu_gru, torch.nn.GRU.forward = torch.nn.GRU.forward, _cudnn_gru
torch.autograd.backward = raising_afterwards(torch.autograd.backward)
torch.autograd.grad = raising_afterwards(torch.autograd.grad)
