"""The schemes that the product is compared with wait for every agent. This is where that enters a session."""

import math

from edge_master.cluster.snapshots import Availability
from edge_master.execution.deadlines import StragglerPolicy


class WaitForStragglers(StragglerPolicy):
    """A late agent is waited for however long it takes. The gateway steps in only for a result that is lost."""

    tile_holders = 1
    replans = False
    uses_strips = False

    def deadline(self, deadline: float) -> float:
        return math.inf

    def admit(self, agent: Availability) -> Availability | None:
        return agent._replace(trusted=True)
