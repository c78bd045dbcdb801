import govern


class Scenario(govern.Scenario):
    level_m: float = 1.0


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        govern.Signals(x="m"),
        govern.Signals(u="m"),
        step=lambda s: (s.x + s.u) / 2 + s.leak + s.feed,
        period=1,
        parameters={"leak": 0.0, "feed": 0.0},
    )
    limits = [
        govern.Constraint("lead", lambda s: 0.5 - abs(s.u - s.x), "m"),
        govern.Constraint("brim", lambda s: 5 - s.x, "m", soft=True),
    ]
    return govern.Design(
        govern.ClosedLoop(plant, govern.Law(govern.Signals(r="m"), lambda s: s.r), limits),
        start=[0],
        target=[scenario.level_m],
        duration=20,
        arrival=lambda s: 0.05 - abs(s.x - s.target),
        governor=govern.ReferenceGovernor(horizon=20),
        uncertainty=govern.Uncertainty(varying={"leak": (-0.001, 0.001)}, sensing={"x": 0.001}),
        route=govern.Route(waypoints=[[0.25]]),
        measured={"feed": [[0, 0], [20, 0.002]]},
    )
