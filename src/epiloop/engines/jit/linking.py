"""A Numba pipeline for functions that only compiled code calls.

Numba optimises each function with all its callees and makes machine code of it, and then does so again in every
caller. A function with no caller in Python needs neither: it is enough to keep it for linking.
"""

import functools
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler import Compiler


class ForLinking(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_final_module = functools.partial(_set_aside, library)
        return super().compile_extra(function)


def _set_aside(library: Any) -> None:
    """Leave Numba only the variables that it looks up by address."""
    whole = library._shared_module = library._final_module
    for function in whole.functions:
        if not function.is_declaration and function.linkage == llvm.Linkage.external:
            function.linkage = "linkonce_odr"
    variables = [str(each) for each in whole.global_variables if each.linkage == llvm.Linkage.common]
    rest = library._final_module = llvm.parse_assembly("\n".join(variables))
    rest.name = whole.name
    rest.triple = whole.triple
    rest.data_layout = whole.data_layout
