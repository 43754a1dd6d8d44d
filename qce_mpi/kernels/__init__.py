"""Kernels: traced from Python into LLVM, compiled for this processor, and run in programs."""
