"""One source for the engine, compiled by Numba where it is installed and interpreted elsewhere.

**Writing for it.** All that runs for each sample is a *kernel*: a plain function on numbers,
tuples, arrays and records, marked with `kernels.kernel`. A *record* is a mutable struct, which
`kernels.record` lays out from an annotated class. It is one flat block of memory that Python and
machine code both read, so a snapshot of a filter is one copy, and a filter can change from
interpreted to compiled between two calls. `dispatch` lets a kernel choose what to run by a type,
by a number, or by whether it is compiled. These marks only add to a list, so Python calls a kernel
as it is, and importing one does not import Numba.

**Running it.** Only the outermost kernel is called from Python. `compiler.load` returns it:

1. `cache` is asked for its machine code, under a digest of the kernels' source, the arguments'
   layout, the processor, and the versions of Python, NumPy, Numba and LLVM. The source is that of
   the kernel's module, of its arguments' classes, and of all that those import, as `snapshot` read
   it at the start. An edit to any other module costs no compiling.
2. If there is none, `process` starts a child, which imports those same texts. In it `translation`
   hands the list of kernels to Numba, and `shortcuts` brings that from many minutes down to about
   one. The child's gigabyte of memory goes when it ends, and it ends if its parent does.
3. A second child runs the caller's trial, interpreted and with the new code. Only if the two agree
   is the code written to the cache.
4. `linker` makes a Python function of it with llvmlite, unless executable memory is forbidden.

By default `load` waits for step 2. Within `compiler.in_background`, as in a node, it does not.
Within `compiler.if_it_pays`, as in `fuse`, a short recording is interpreted instead.

**When Numba changes.** Its version is not pinned, and three modules use more than its public
interface. Whatever goes missing costs speed only:

* `shortcuts` changes how Numba generates code. If it fails, a new child compiles without it.
* `translation` extends Numba's record type, and takes the object file out of its result. If it
  fails, or the new code crashes or disagrees on trial, the filter runs interpreted and says why in
  one line. The reason is kept in the cache, so that later starts do not compile again, until the
  digest changes or `kf_fusion compile` is run.
* `linker` loads the three C modules that Numba's code calls. If it fails, the filter runs
  interpreted and says why, and nothing is compiled again.

**Debugging.** `NUMBA_DISABLE_JIT=1` interprets everything. `NUMBA_FULL_TRACEBACKS=1 kf_fusion
compile` shows why Numba rejects a kernel. Compiled kernels do not check bounds, and divide by zero
without raising, so try new code both ways.
"""
