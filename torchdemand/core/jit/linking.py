"""Numba's libraries of code, changed so that each function is optimised once.

By itself it optimises and assembles every function, and then again within each of its callers, so
that a deep function is compiled five times. Here only the entry point is.
"""

from typing import Any

import llvmlite.binding
from numba.core import codegen


class Library(codegen.JITCodeLibrary):
    """Code that is optimised only when it is whole."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # long, and only unpacks the arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """In one pass, and with no loop unrolled, which saves a quarter of LLVM's time."""
        if llvmlite.binding.llvm_version_info < (20,):  # its passes are built in other ways
            return super()._optimize_final_module()
        tuning = llvmlite.binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        tuning.loop_unrolling = False
        builder = llvmlite.binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class PartLibrary(Library):
    """Code that is only ever linked into its callers."""

    def finalize(self) -> None:
        self._finalized = True
        self.code = super()._get_module_for_linking()
        # Numba writes to each function's environment, so that alone goes into memory.
        variables = self._final_module.global_variables
        text = "\n".join(str(each) for each in variables if "NumbaEnv" in each.name)
        self._final_module = llvmlite.binding.parse_assembly(text)
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        """With all that it calls. Only entry points ask, so no code is copied at every level."""
        whole = self.code.clone()
        for library in reversed(_callees_first(self._linking_libraries, [])):
            is_part = isinstance(library, PartLibrary)
            code = library.code if is_part else library._get_module_for_linking()
            whole.link_in(code, preserve=True)
        return whole


def _callees_first(libraries: list[Any], found: list[Any]) -> list[Any]:
    """LLVM links a function only if a caller is there already, so the order matters."""
    for library in libraries:
        if library not in found:
            if isinstance(library, PartLibrary):
                _callees_first(library._linking_libraries, found)
            found.append(library)
    return found
