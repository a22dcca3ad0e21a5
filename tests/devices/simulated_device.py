"""A stand-in accelerator, which `simulate` makes behave as CUDA or as MPS does.

Its tensors are ordinary ones, so views, autograd and dispatch modes treat them as they would a GPU's. Their memory
is the host's, and each kernel is the CPU's. They refuse to mix with host tensors, and every transfer is logged.

Registering a backend cannot be undone, so import this only in a process of its own.
"""

from functools import cache, partial

import torch
from torch._C import DispatchKey, DispatchKeySet
from torch._decomp import decomposition_table
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torch_ct.problem import parameters

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
TRANSFERS = []  # the number of values in each
LAUNCHES = []  # each operation that is no view and no bare allocation
UPLOADS = []  # the number of values in each
REFUSED = set()  # dtypes that the device lacks
SHAPES_ONLY = False  # if set, new tensors hold no values, so that any size is free
HAS_MIOPEN = False  # if set, "cuda" normalizes batches as ROCm does
_is_cuda, _own_kernels = False, None

aten = torch.ops.aten
_COPYING = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_)
_ALLOCATING = (aten.empty, aten.empty_strided, aten.empty_like, aten.new_empty, aten.new_empty_strided)
_WAITING = (aten._local_scalar_dense, aten.equal, aten.nonzero, aten._linalg_eigh)
_PRODUCTS = {aten.mm: (0, 1), aten.bmm: (0, 1), aten.addmm: (1, 2), aten.addmm_: (1, 2), aten.baddbmm: (1, 2)}
_CONVOLUTIONS = {aten.convolution: (0, 1), aten.convolution_backward: (0, 1, 2)}
_UNDER_AUTOCAST = {
    "half": ("linear", "matmul", "mm", "mv", "bmm", "addmm", "addmv", "baddbmm", "einsum", "conv1d", "conv2d"),
    "float32": (
        *("binary_cross_entropy_with_logits", "nll_loss", "mse_loss", "huber_loss", "l1_loss", "smooth_l1_loss"),
        *("layer_norm", "softplus", "softmax.int", "log_softmax.int", "exp", "log", "pow.Tensor_Scalar"),
        *("sum", "sum.dim_IntList"),
    ),
}
_AUTOCAST_KEY = DispatchKeySet(DispatchKey.AutocastPrivateUse1)
_ABOVE_KERNELS = _AUTOCAST_KEY
for _name in ("AutocastCPU", "AutogradFunctionality", "ADInplaceOrView", "Python", "PythonTLSSnapshot"):
    _ABOVE_KERNELS |= DispatchKeySet(getattr(DispatchKey, _name))


def simulate(kind):
    """As "cuda", products and convolutions use TF32 where torch's flags allow it. As "mps", there is no float64."""
    global _is_cuda, _own_kernels
    if _own_kernels is not None and _is_cuda == (kind == "cuda"):
        return DEVICE
    if _own_kernels is not None:
        _own_kernels._destroy()
    _is_cuda, _own_kernels = {"cuda": True, "mps": False}[kind], torch.library.Library("aten", "IMPL")
    _register_own_kernels(_own_kernels)
    (REFUSED.discard if _is_cuda else REFUSED.add)(torch.float64)
    (parameters.WITHOUT_FLOAT64.discard if _is_cuda else parameters.WITHOUT_FLOAT64.add)(DEVICE.type)
    return DEVICE


class Memory:
    """The host memory behind one storage. `used` counts the bytes of all that are alive, and `peak` their most."""

    used = peak = 0

    def __init__(self, host):
        self.host, self.size = host, host.nbytes()
        self.address = 0 if host.device.type == "meta" else host.data_ptr()
        Memory.used += self.size
        Memory.peak = max(Memory.peak, Memory.used)

    def __del__(self):
        type(self).used -= self.size


def _storage_over(host):
    memory = Memory(host)
    storage = torch._C._construct_storage_from_data_pointer(memory.address, DEVICE, memory.size)
    storage.memory = memory
    return storage


def _point(tensor, storage, like):
    layout = like.storage_offset(), like.shape, like.stride()
    aten.set_.source_Storage_storage_offset._op_dk(DispatchKey.CPU, tensor, storage, *layout)
    return tensor


def _is_here(value):
    return isinstance(value, torch.Tensor) and not (value.is_cpu or value.is_meta)


def _map(function, values):
    return [type(value)(_map(function, value)) if type(value) in (list, tuple) else function(value) for value in values]


class _Launch:
    """One kernel's tensors on the device, each with the host tensor over the same memory."""

    def __init__(self):
        self.pairs = []

    def to_host(self, value):
        if isinstance(value, torch.device):
            return torch.device("meta" if SHAPES_ONLY else "cpu")
        if not _is_here(value):
            return value.to("meta") if SHAPES_ONLY and isinstance(value, torch.Tensor) else value
        host = value.untyped_storage().memory.host
        twin = torch.empty(0, dtype=value.dtype, device=host.device)
        self.pairs.append((value, twin.set_(host, value.storage_offset(), value.shape, value.stride())))
        return twin

    def to_device(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype in REFUSED:
            raise TypeError(f"the device has no {value.dtype}")
        host = value.untyped_storage()
        for tensor, twin in self.pairs:
            if twin is value:  # written in place, and perhaps resized
                storage = tensor.untyped_storage()
                return _point(tensor, storage if storage.nbytes() == host.nbytes() else _storage_over(host), value)
        return _point(torch._C._acc.create_empty_tensor((0,), value.dtype), _storage_over(host), value)


def _to_tf32(tensor):
    if tensor.dtype != torch.float32 or tensor.is_meta:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _tf32_operands(op):
    if _is_cuda and op in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        return _PRODUCTS[op]
    if _is_cuda and op in _CONVOLUTIONS and torch.backends.cudnn.conv.fp32_precision == "tf32":
        return _CONVOLUTIONS[op]
    return ()


def _check(func, args, kwargs, leaving):
    op = func.overloadpacket
    if op in _COPYING:
        source, dtype = (args[1], args[0].dtype) if op is aten.copy_ else (args[0], kwargs.get("dtype"))
        if leaving and dtype == torch.float64 and dtype in REFUSED:
            raise RuntimeError("MPS writes nothing in a copy straight into a float64 CPU tensor: move, then cast")
        if leaving or not _is_here(source):
            (TRANSFERS if leaving else UPLOADS).append(source.numel() if torch.is_tensor(source) else 1)
        return

    def refuse_host(value):
        if isinstance(value, torch.Tensor) and value.is_cpu and value.dim():
            raise RuntimeError(f"{func} mixes the host and the device")

    if not op.__name__.startswith("new_") and not op.__name__.endswith("_like"):
        _map(refuse_host, (args[0], args[2:]) if op in _INDEXING else (args, list(kwargs.values())))


@cache
def _overload(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(aten, packet), overload or "default")


def _run(name, *args, **kwargs):
    func, launch = _overload(name), _Launch()
    op, target = func.overloadpacket, kwargs.get("device")
    with torch._C.DisableTorchFunction(), torch._C._ExcludeDispatchKeyGuard(_ABOVE_KERNELS):
        leaving = (target is not None and target.type == "cpu") or (op is aten.copy_ and args[0].is_cpu)
        _check(func, args, kwargs, leaving)
        if op in _WAITING:
            TRANSFERS.append(1)
        if op not in _ALLOCATING:
            LAUNCHES.append(op)
        args = _map(launch.to_host, args)
        for position in _tf32_operands(op):
            args[position] = _to_tf32(args[position])
        result = func(*args, **dict(zip(kwargs, _map(launch.to_host, kwargs.values()), strict=True)))
        return result if leaving else _map(launch.to_device, [result])[0]


def _run_on_metadata(name, *args, **kwargs):
    return _overload(name)._op_dk(DispatchKey.CPU, *args, **kwargs)


def _run_under_autocast(name, policy, *args, **kwargs):
    dtype = torch.get_autocast_dtype(DEVICE.type) if policy == "half" else torch.float32

    def cast(value):
        return value.to(dtype) if _is_here(value) and value.is_floating_point() and value.itemsize < 8 else value

    with torch._C.DisableTorchFunction(), torch._C._ExcludeDispatchKeyGuard(_AUTOCAST_KEY):
        return _overload(name)(*_map(cast, args), **kwargs)


def _register_kernels(library):
    """Views and the operations that are written in terms of others need no kernel."""
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        namespace, name = full_name.split("::")
        if namespace != "aten" or has_kernel(full_name, "CompositeImplicitAutograd"):
            continue
        on_cpu, func = has_kernel(full_name, "CPU"), _overload(name)
        is_view = func.is_view or torch.Tag.inplace_view in func.tags or name.startswith(("_unsafe_view", "unsafe_"))
        if (is_view and not name.startswith("resize_")) or name == "is_set_to":
            if on_cpu:
                library.impl(name, partial(_run_on_metadata, name), "PrivateUse1")
        elif on_cpu or has_kernel(full_name, "CompositeExplicitAutograd"):
            library.impl(name, partial(_run, name), "PrivateUse1")
    library.impl("_copy_from", lambda source, target, _=False: _run("copy_", target, source), "PrivateUse1")
    for policy, names in _UNDER_AUTOCAST.items():
        for name in names:
            library.impl(name, partial(_run_under_autocast, name, policy), "AutocastPrivateUse1")


def _register_own_kernels(library):
    """Operations that a GPU runs whole, where the CPU runs others."""
    library.impl("_fused_rms_norm", partial(_run, "_fused_rms_norm"), "PrivateUse1")
    for name in ("_fused_rms_norm_backward", "cudnn_batch_norm", "cudnn_batch_norm_backward"):
        library.impl(name, decomposition_table[_overload(name)], "PrivateUse1")
    library.impl("miopen_batch_norm", _miopen_batch_norm, "PrivateUse1")
    library.impl("batch_norm", _batch_norm, "AutogradPrivateUse1")
    if not _is_cuda:
        library.impl("linear", partial(_run, "linear"), "PrivateUse1")
        library.impl("linear_backward", _linear_backward, "PrivateUse1")


def _batch_norm(source, weight, bias, *rest):
    if not source.numel():  # torch would make float64 statistics here, on any device that it does not know
        return source.clone()
    takes_cudnn = weight is not None and bias is not None and source.dim() > 2 and source.dtype != torch.bfloat16
    kernel = aten.cudnn_batch_norm if takes_cudnn and _is_cuda else aten.native_batch_norm
    if HAS_MIOPEN and takes_cudnn and source.dtype != torch.float64:
        kernel = aten.miopen_batch_norm
    return kernel(source, weight, bias, *rest[:-1])[0]


def _miopen_batch_norm(source, *rest):
    if source.dtype == torch.float64:
        raise RuntimeError("MIOpen has no batch norm in float64")
    return aten.native_batch_norm(source, *rest)


def _linear_backward(source, slopes, weight, _):
    rows = slopes.reshape(-1, len(weight))
    return slopes @ weight, rows.T @ source.reshape(len(rows), weight.shape[1]), rows.sum(0)


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    return _storage_over(storage.memory.host.clone()) if storage.device == DEVICE else clone(storage)


def _load_storage(storage, location):
    return _storage_over(storage) if location.startswith(DEVICE.type) else None


_KERNELS, _FALLBACKS = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
_register_kernels(_KERNELS)
_FALLBACKS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
torch.simulated.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
# Python cannot give a backend an allocator, which copying and loading a storage would ask for.
torch.UntypedStorage.clone = _clone_storage
torch.serialization.register_package(0, lambda storage: None, _load_storage)
torch.Tensor.is_cuda = property(lambda tensor: tensor.device.type == "cuda" or (_is_cuda and tensor.device == DEVICE))
