"""Fail unless a module for aarch64 works on its lanes with NEON, and fuses its multiply-adds."""

import re
import subprocess
import sys
from collections import Counter

# The kernels do a little arithmetic on single numbers, so each rule compares two counts. An
# operation on lanes that the compiler took apart would give four scalar instructions, and no other.
# name: (the instructions that must be the more frequent, their rivals)
RULES = {
    "fused multiply-adds": ("fmla.4s fmls.4s", "fmul.4s"),
    "products": ("fmul.4s", "fmul fmadd fmsub"),
    "divisions": ("fdiv.4s", "fdiv"),
    "square roots": ("fsqrt.4s", "fsqrt"),
    "comparisons": ("fcmgt.4s fcmlt.4s fcmge.4s fmax.4s fmin.4s", "fcmp fcmpe"),
    "selections": ("bsl.16b bit.16b bif.16b", "fcsel"),
}
# Those that lanes.h asks for by name.
PRESENT = {"look-ups": "tbl.16b", "sums over lanes": "fcvtl2.2d", "tests of any lane": "umaxv"}
# A mnemonic, then either a whole vector and its arrangement, or one float32.
INSTRUCTION = re.compile(r"(?m)^ *[0-9a-f]+:\t(\w+)\t(?:v\d+(\.\w+)|s\d+),")


def count_instructions(module):
    command = ["aarch64-linux-gnu-objdump", "--disassemble", "--no-show-raw-insn", module]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return Counter(map("".join, INSTRUCTION.findall(listing)))


def main(module):
    counts, failed = count_instructions(module), []
    for name, (wanted, rivals) in (RULES | {k: (v, "") for k, v in PRESENT.items()}).items():
        found, against = (sum(counts[each] for each in names.split()) for names in (wanted, rivals))
        print(f"{name}: {found} {wanted}" + f", against {against} {rivals}" * bool(rivals))
        if found <= against:
            failed.append(name)
    if failed:
        sys.exit(f"{module} lacks NEON's {', '.join(failed)}. See kernels/numerics/lanes.h.")


if __name__ == "__main__":
    main(*sys.argv[1:])
