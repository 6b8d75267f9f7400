"""Gives a CPU build of torch a pretend cuda:0, for the rest of the process. See pretend_cuda.cpp."""

import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import torch

from lit_guard._utils.files import atomic_path

SOURCE = Path(__file__).with_suffix(".cpp")
COUNTED = ("copies to the device", "bytes to the device", "copies to the host", "bytes to the host", "waits")


def obstacle():
    """Why there can be no pretend device here, or None."""
    if sys.platform != "linux":
        return "the pretend GPU is built for Linux only"
    if torch.backends.cuda.is_built():
        return "the pretend GPU needs a CPU build of torch, and this one has CUDA's own kernels"
    if not _compiler():
        return "the pretend GPU needs a C++ compiler: install g++, or set CXX"
    return None


def _compiler():
    return shutil.which(os.environ.get("CXX", "c++"))


def _built():
    """The library, compiled once for each source and torch."""
    root = Path(torch.__file__).parent
    digest = hashlib.sha256(SOURCE.read_bytes() + f"{torch.__version__} {root}".encode()).hexdigest()[:12]
    library = SOURCE.parent / "__pycache__" / f"pretend_cuda-{digest}.so"
    if not library.exists():
        flags = [
            "-shared",
            "-fPIC",
            "-std=c++20",
            f"-I{root}/include",
            f"-L{root}/lib",
            "-lc10",
            "-ltorch_cpu",
        ]
        with atomic_path(library) as temporary:
            subprocess.run([_compiler(), SOURCE, *flags, "-o", temporary], check=True)
    return library


def install():
    """A function that gives the copies and waits so far."""
    library = ctypes.CDLL(str(_built()))
    library.pretend_install()
    torch.autograd.set_multithreading_enabled(False)
    # The device draws from the CPU's generator, so it has no random state of its own.
    answers = dict.fromkeys(["_lazy_init", "set_device", "synchronize", "empty_cache"])
    answers |= dict.fromkeys(["manual_seed", "manual_seed_all", "set_rng_state", "set_rng_state_all"])
    answers |= {"get_rng_state": torch.zeros(1, dtype=torch.uint8), "get_rng_state_all": []}
    answers |= {"is_available": True, "is_bf16_supported": True, "is_current_stream_capturing": False}
    answers |= {"device_count": 1, "current_device": 0, "_exchange_device": 0, "_maybe_exchange_device": 0}
    answers |= {"is_initialized": True, "get_device_name": "Pretend GPU", "get_device_capability": (7, 5)}
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    # deepcopy would ask for CUDA's allocator.
    torch.UntypedStorage.clone = lambda storage: (
        torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage).clone().untyped_storage()
    )
    counts = (ctypes.c_int64 * len(COUNTED)).in_dll(library, "pretend_counts")
    return lambda: Counter(dict(zip(COUNTED, counts, strict=True)))
