"""Numba's compiler, less the work that the kernels do not need. That shortens the wait at a machine's first fit.

Left alone, Numba optimises an inner function and makes its machine code, and then does both again within each caller,
and each caller's caller. Here it does so once, within the kernel.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _OnlyForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Set the code aside for its callers. What stays is the variable in which Numba notes its environment."""
        code = self._shared_module = self._final_module  # type: ignore[has-type]
        for function in code.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        names = (own.name for own in code.global_variables if "NumbaEnv" in own.name)
        self._final_module = binding.parse_assembly(
            "\n".join(f'@"{name}" = common global i64 0' for name in names)
        )
        self._final_module.triple, self._final_module.data_layout = code.triple, code.data_layout


class KernelCompiler(Compiler):
    #: Each searches all of a function for what no kernel has: closures, ``with``, ``raise``, unrolled tuples, and
    #: arithmetic on whole arrays.
    needless: tuple[str, ...] = (
        *("InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
        *("WithLifting", "RewriteDynamicRaises"),
        *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
        "NopythonRewrites",
    )

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [own for own in pipeline.passes if own[0].__name__ not in self.needless]
        pipeline.finalize()
        return [pipeline]


class InnerCompiler(KernelCompiler):
    #: This one marks where each variable's life ends, which matters only where references are counted.
    needless = (*KernelCompiler.needless, "IRLegalization")

    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        super().__init__(typing, target, _OnlyForLinking(target.codegen(), "inner"), *rest)
