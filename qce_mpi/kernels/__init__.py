"""This package traces kernels from Python into LLVM, compiles them and runs them in programs."""
