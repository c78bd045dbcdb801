"""Build for other systems, in the time that a test has."""

from pathlib import Path

from govern.engine import toolchain


class WithoutRuntime(toolchain.Compiler):
    """Links for Windows with no C runtime, which Zig would take minutes to build."""

    def run(self, arguments, folder):
        if "-c" in arguments or self.system != "win32":
            return super().run(arguments, folder)
        *words, _, output = arguments
        options = [w for w in words if not w.endswith((".c", ".o")) and w != "-shared"]
        objects = [w for w in words if w.endswith(".o")]
        for source in (w for w in words if w.endswith(".c")):
            objects.append(f"{Path(source).stem}.o")
            super().run([*options, "-c", source, "-o", objects[-1]], folder)
        link = ("lld-link", "-lldmingw", "-dll", "-noentry", "-force:unresolved", f"-out:{output}")
        return toolchain.call([self.command[0], *link, *objects], folder)
