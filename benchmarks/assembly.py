"""How much of the arithmetic in the generated machine code uses vector instructions, on x86-64."""

import os
import re
import tempfile


def shares(assembly):
    found = re.findall(r"^\s+v?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])d\s+(.*)", assembly, re.MULTILINE)
    wide = sum(kind == "p" and bool(re.search("[yz]mm", operands)) for kind, operands in found)
    return f"{wide:>4} of {len(found):>4} arithmetic instructions work on 4 or more numbers at once"


def main():
    import llvmlite.binding as llvm

    import epiloop
    from epiloop.compiler.backends.llvm.kernels import compile_system, target_machine
    from epiloop.compiler.lowering.system import lower
    from epiloop.engines.stepping import solver

    for name in ("sidarthe", "network-sairs"):
        text = compile_system(lower(epiloop.load(name)), 16).text
        assembly = target_machine().emit_assembly(llvm.parse_assembly(text))
        print(f"{'rates of ' + name:<26}{shares(re.search(r'(?s)^rates:.*?Lfunc_end', assembly, re.M)[0])}")
    epiloop.simulate("sir")
    # The solver's loops also have a scalar form, for the lanes left over.
    whole = solver.run_blocks.inspect_asm(solver.run_blocks.signatures[0])
    print(f"{'the whole solver':<26}{shares(whole)}")
    for name in ("_stages", "_error", "emit"):
        if found := re.search(rf"(?s)^_ZN7epiloop7engines\w*\d{name}B\w*:.*?Lfunc_end", whole, re.M):
            print(f"{'  ' + name:<26}{shares(found[0])}")


if __name__ == "__main__":
    # Code from the cache cannot be inspected.
    with tempfile.TemporaryDirectory() as os.environ["EPILOOP_CACHE"]:
        main()
