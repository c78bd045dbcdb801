"""A search that govern does not have, added as docs/architecture.md describes."""

from dataclasses import dataclass

import govern
from govern.governors.parts import Search


@dataclass(frozen=True, eq=False, kw_only=True)
class Thirds(Search):
    """Try the whole way, then a third of it, then a ninth, and so on."""

    def write(self, m):
        with m.repeat(7) as tried:
            m.try_step(3.0**-tried)
            m.stop_loop_if(m.trial.passed)


class ThirdsGovernor(govern.ReferenceGovernor):
    def _search(self, logarithmic, terminal):
        return Thirds()
