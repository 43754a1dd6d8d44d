"""This module describes the processor at hand and compiles LLVM text for it."""

import functools

import llvmlite
import llvmlite.binding as llvm


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def is_x86() -> bool:
    return bool(llvm.get_process_triple().startswith("x86_64"))


@functools.cache
def vector_bytes() -> int:
    """Return the size of the widest vector registers."""
    features = _host()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@functools.cache
def target_name() -> str:
    """Return a name that two processes share only if one can run the other's object code."""
    return " ".join((llvmlite.__version__, llvm.get_process_triple(), *_host()))


def target_machine() -> llvm.TargetMachine:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


def compile_text(text: str) -> bytes:
    """Compile LLVM text, whose vectors must be explicit, to a relocatable object."""
    machine = target_machine()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))
