"""The processor that kernels are compiled for, and the form in which they are kept."""

import base64
import functools
import json
from dataclasses import dataclass
from typing import Self

import llvmlite
import llvmlite.binding as llvm


@dataclass(frozen=True)
class ObjectCode:
    entries: dict[str, tuple[str, list[str]]]  # function -> its symbol and its argument kinds
    objects: list[bytes]

    def encode(self) -> bytes:
        objects = [base64.b64encode(item).decode() for item in self.objects]
        return json.dumps([self.entries, objects]).encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        entries, objects = json.loads(data)
        return cls(entries, [base64.b64decode(item) for item in objects])


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def target_name() -> str:
    """Equal for two processes exactly if one can run the other's object code."""
    return " ".join((llvmlite.__version__, llvm.get_process_triple(), *_host()))


def target_machine() -> llvm.TargetMachine:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)
