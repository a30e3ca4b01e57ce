"""Changes to Numba's internals that make it compile sooner, and its code run faster.

Numba optimises each function, and generates its code, again inside every function that calls it,
which for a deep call tree takes many minutes. Only the outermost one is ever run, so that work is
switched off for all the others. If any of this fails, the kernel is compiled again without it.
"""

from __future__ import annotations

import gc
from typing import Any


def _generate_code_only_for(outermost: str) -> None:
    """Make Numba link every function into this one, and optimise and generate that alone."""
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

    library: Any = JITCodeLibrary
    codegen: Any = JITCPUCodegen
    finalize, set_env = library.finalize, codegen.set_env

    def finalize_outermost(self: Any) -> None:
        if self.name != outermost:
            self._finalized = True
            return
        needed = list(dict.fromkeys(self._linking_libraries))
        for callee in needed:
            needed.extend(x for x in dict.fromkeys(callee._linking_libraries) if x not in needed)
        # Of Numba's runtime only what is called by then is kept, so it is linked last.
        self._linking_libraries = sorted(needed, key=lambda each: each.name == "nrt")
        finalize(self)

    def set_env_if_defined(self: Any, name: str, environment: Any) -> None:
        if self._engine.get_global_value_address(name):
            set_env(self, name, environment)

    library.finalize, codegen.set_env = finalize_outermost, set_env_if_defined


def _count_references_plainly() -> None:
    """Spare arrays the atomic reference counts, which cost a third of a large filter's time.

    No array of a kernel's is seen by another thread, and each call counts its arguments afresh.
    """
    from llvmlite import ir
    from numba.core.runtime import nrtdynmod

    def define(module: Any, operation: str, ordering: str) -> Any:
        word = nrtdynmod._word_type
        signature = ir.FunctionType(word, [word.as_pointer()])
        function = ir.Function(module, signature, name=f"nrt_atomic_{operation}")
        builder, (counter,) = ir.IRBuilder(function.append_basic_block()), function.args
        count = getattr(builder, operation)(builder.load(counter), word(1))
        builder.store(count, counter)
        builder.ret(count)
        return function

    nrtdynmod._define_atomic_inc_dec = define


def take(outermost: str) -> None:
    """Change Numba, for the rest of this process, to compile the function of this name."""
    from numba.core.registry import cpu_target

    _count_references_plainly()
    cpu_target.target_context.refresh()  # builds Numba's runtime, which needs its own code
    _generate_code_only_for(outermost)
    gc.disable()  # the compiler makes millions of objects, and the process is short
