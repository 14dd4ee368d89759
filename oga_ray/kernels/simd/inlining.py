"""A Numba pipeline for functions that exist only to be inlined into a kernel.

Numba optimises every function and generates its machine code, and does both again in each caller.
With helpers four levels deep, that is most of the wait for a first run. Here a helper stops at
LLVM's IR, and its kernel does the rest.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NoPythonSupportedFeatureValidation


class _IntermediateCode(JITCodeLibrary):
    """A library of code that can be linked into another, and never runs by itself."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _WithoutEnvironments:
    """A code generator that stores no Python environment.

    Numba would put it in the machine code, of which there is none.
    """

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def set_env(self, name: str, environment: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


@register_pass(mutates_CFG=False, analysis_only=False)
class _BorrowArrays(FunctionPass):
    """A compiler pass that turns off reference counts where it is safe.

    A function that neither returns an array nor gets one from a call has only its caller's arrays.
    """

    _name = "borrow_arrays"

    def __init__(self) -> None:  # Abstract in the base class.
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        calls = (
            call for block in state.func_ir.blocks.values() for call in block.find_exprs("call")
        )
        results = (state.return_type, *(state.calltypes[call].return_type for call in calls))
        if not any(
            state.targetctx.data_model_manager[kind].contains_nrt_meminfo() for kind in results
        ):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


class InlinedOnly(Compiler):
    """The `pipeline_class` of a function that is only ever inlined."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _IntermediateCode(
            self.state.targetctx.codegen(), function.__qualname__
        )
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (passes,) = super().define_pipelines()
        passes.add_pass_after(_BorrowArrays, NoPythonSupportedFeatureValidation)
        passes.finalize()
        return [passes]
