"""Numba's libraries of code, changed so that each function is optimised once.

By default Numba optimises and assembles every function, and then does so again within each caller,
so that a deeply nested function is compiled five times. Here only the entry point is optimised.
"""

from typing import Any

import llvmlite.binding
from numba.core import codegen


class Library(codegen.JITCodeLibrary):
    """An entry point's code, which is optimised only after its callees are linked in."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # a long wrapper that unpacks arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Optimise in one pass and unroll no loops, which saves a quarter of LLVM's time."""
        if llvmlite.binding.llvm_version_info < (20,):  # older versions have another API
            return super()._optimize_final_module()
        tuning = llvmlite.binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        tuning.loop_unrolling = False
        builder = llvmlite.binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class InnerLibrary(Library):
    """An inner function's code, which is only ever linked into its callers."""

    def finalize(self) -> None:
        self._finalized = True
        self.code = super()._get_module_for_linking()
        # Numba writes to each function's environment, so only the environment is loaded.
        variables = self._final_module.global_variables
        text = "\n".join(str(each) for each in variables if "NumbaEnv" in each.name)
        self._final_module = llvmlite.binding.parse_assembly(text)
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        """This code with all its callees. Only entry points need it, so each is copied once."""
        whole = self.code.clone()
        for library in reversed(_callees_first(self._linking_libraries, [])):
            is_inner = isinstance(library, InnerLibrary)
            code = library.code if is_inner else library._get_module_for_linking()
            whole.link_in(code, preserve=True)
        return whole


def _callees_first(libraries: list[Any], found: list[Any]) -> list[Any]:
    """Sort libraries by their calls, since LLVM links a function only after one of its callers."""
    for library in libraries:
        if library not in found:
            if isinstance(library, InnerLibrary):
                _callees_first(library._linking_libraries, found)
            found.append(library)
    return found
