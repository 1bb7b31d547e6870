"""Turns kernels into machine code, and keeps that code between runs.

lookup       gets a kernel's code for this process, and is all that `kernels` calls
store        has the files, which `entries` names by a `fingerprint` of the bytecode
pool         runs the `compiler` in child processes, for what the store lacks
loading      links the code into this process, and calls it
plain_numba  compiles in this process, where the compiler or the loader fails
"""
