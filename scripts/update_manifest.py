"""Give each changed Stan program its next version, and record its hash."""

import tomli_w

from pyspatial.inference.stan.library import MANIFEST, load_program, program_names, read_manifest

HEADER = "# Written by scripts/update_manifest.py. A hash covers a program and its includes.\n\n"

recorded, manifest = read_manifest(), {}
for program in map(load_program, program_names()):
    changed = recorded.get(program.name, {}).get("sha256") != program.sha256
    manifest[program.name] = {"version": program.version + changed, "sha256": program.sha256}
    if changed:
        print(f"{program.name}: version {program.version + 1}")
MANIFEST.write_text(HEADER + tomli_w.dumps(manifest), encoding="utf-8")
