"""Recognises a full disk or too little memory, in whichever words a library reports it."""

import errno
import re

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_MEMORY = re.compile(
    r"can't allocate memory|cannot allocate memory|unable to allocate|not enough memory|out of memory|bad_alloc"
    r"|failed to map segment|can't start new thread|ALLOC_FAILED",
    re.IGNORECASE,
)
_SIZE = re.compile(r"allocate ([\d.]+) (bytes|[KMGTP]iB)")


def explain_resource_error(error: BaseException | None) -> str | None:
    """One line with the remedy, if the error or one behind it is about disk space or memory."""
    seen: set[int] = set()  # an error that is raised again can lie behind itself
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            where = f"{error.filename}: " if error.filename else ""
            return (
                f"{where}{error.strerror}. Free some space, or put --out or LIT_GUARD_CACHE on another disk. "
                "What had finished is kept."
            )
        worded = isinstance(error, RuntimeError | OSError | ImportError) and _NO_MEMORY.search(str(error))
        if worded or isinstance(error, MemoryError):
            return _advice_on_memory(str(error))
        error = error.__cause__ or error.__context__
    return None


def _advice_on_memory(message: str) -> str:
    wanted = ""
    if size := _SIZE.search(message):
        amount = f"{float(size[1]) / 2**20:,.0f} MiB" if size[2] == "bytes" else f"{size[1]} {size[2]}"
        wanted = f" ({amount} more was needed)"
    return (
        f"Out of {'GPU ' if 'CUDA' in message else ''}memory{wanted}. Allow more, or use less: "
        "--model.sampler=NeighborSampler trains on subgraphs, --model.chunk_edges=N evaluates in parts, "
        "and a sweep takes fewer --workers. What had finished is kept."
    )
